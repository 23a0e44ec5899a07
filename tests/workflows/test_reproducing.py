import csv

import raybrake


def test_quick_reproduction(ray, tmp_path):
    raybrake.reproduce(tmp_path, quick=True, progress=False)
    with (tmp_path / "tables" / "comparison.csv").open() as file:
        rows = {(row["Case"], row["Quantity"]): row for row in csv.DictReader(file)}
    example = raybrake.status(tmp_path / "sizes-example-1.zarr")
    assert float(rows["M = 100", "median of μ_pl"]["Our first"]) == example["mu_pl"]["median"]
    assert float(rows["M = 100", "category I pulsars"]["Paper"]) == 29
    assert [rows["Appendix B", name]["Paper inside"] for name in ("C₀ = Var(S)/A", "C₁ = ⟨S⟩/√A")] == ["yes", "no"]
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == (tmp_path / "index.html").read_text().count("<img") == 17
