import csv
import re

import pytest

import raybrake


@pytest.mark.slow
@pytest.mark.long
def test_quick_reproduction(ray, tmp_path, capsys):
    raybrake.reproduce(tmp_path, quick=True)
    bars = set(re.findall(r"([a-z ]+): +\d+%", capsys.readouterr().err))
    assert (len(bars), "study" in bars) == (5, False)
    with (tmp_path / "tables" / "comparison.csv").open() as file:
        rows = {(row["Case"], row["Quantity"]): row for row in csv.DictReader(file)}
    example = raybrake.status(tmp_path / "sizes-example-1.zarr")
    assert float(rows["M = 100", "median of μ_pl"]["Our first"]) == example["mu_pl"]["median"]
    widths = rows["M = 100", "μ_pl, 95% point less median"]
    assert float(widths["Inferred: median"]) < 0.6 * float(widths["Our median"])
    assert float(rows["M = 100", "category I pulsars"]["Paper"]) == 29
    assert [rows["Appendix B", name]["Paper inside"] for name in ("C₀ = Var(S)/A", "C₁ = ⟨S⟩/√A")] == ["yes", "no"]
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == (tmp_path / "index.html").read_text().count("<img") == 17
