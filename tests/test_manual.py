import csv
import re
import shlex
import shutil

import pytest
import yaml

import raybrake
from tests.helpers import DATA, ROOT, command, needs_data

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert broken == []


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == raybrake.__version__


def quoted_intervals(row):
    numbers = re.findall(r"(\S+) \((\S+) to (\S+)\)", row.replace("−", "-"))
    return [tuple(map(float, interval)) for interval in numbers]


@needs_data
@pytest.mark.slow
def test_the_crabs_tutorial(tmp_path):
    text = (ROOT / "docs" / "crab.md").read_text()
    for name in ("Crab.gro", "glitch.db", "hxmt_pre_glitch.par", "hxmt_pre_glitch.tim"):
        shutil.copy(DATA / "crab" / name, tmp_path)
    for name, language in (("quoted.csv", "csv"), ("crab.toml", "toml")):
        (tmp_path / name).write_text(re.search(rf"```{language}\n(.*?)```", text, re.S)[1])
    runs = [
        command(*shlex.split(line), cwd=tmp_path) for line in re.findall(r"^raybrake (noise .*|analyse .*)", text, re.M)
    ]
    assert [run.returncode for run in runs] == [0, 0, 0, 0], [run.stderr for run in runs]
    assert ["add_glitches" in run.stderr + run.stdout for run in runs[:2]] == [True, False]
    for name in ("crab.csv", "confirmed.csv"):
        (found,) = csv.DictReader((tmp_path / name).read_text().splitlines())
        quoted = quoted_intervals(re.search(rf"^\| `{name}`.*", text, re.M)[0])
        for index, (median, low, high) in zip(("n", "n_long_term", "m"), quoted, strict=True):
            fitted = [float(found[f"{index}_{point}"]) for point in ("median", "q05", "q95")]
            # As the tutorial states, other draws can give another width.
            assert low < fitted[0] < high and fitted[1] < median < fitted[2], (name, index)
    assert (tmp_path / "par" / "J0534+2200.white.par").exists()
    assert raybrake.status(tmp_path / "young" / "fit.zarr")["likelihoods"] == {"spectral": 1, "quoted": 4}
