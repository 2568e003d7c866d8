import pytest

from validation import published

PAGE = """# Page
## Other
| Case | Contrast |
| --- | --- |
| a | 9 |
## Results
| Case | Contrast | Gain |
| --- | --- | --- |
| mag 8 | 2.98e-6 | |
| mag 5 | 4.9e-5 | **53** → 0.7 |
"""


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(published, "ROOT", tmp_path)
    monkeypatch.setattr(published, "failures", [])
    monkeypatch.delenv("AOSIM_REWRITE_FIGURES", raising=False)
    (tmp_path / "page.md").write_text(PAGE, encoding="utf-8")
    return tmp_path / "page.md"


def test_only_a_figure_that_has_moved_fails(page):
    published.hold("page.md", "Results", {"Contrast": [3e-6, 4.94e-5], "Gain": [(53.4, 0.74)]})
    published.conclude()
    published.hold("page.md", "Results", {"Contrast": [3.2e-6, float("nan")]})
    with pytest.raises(SystemExit, match=r"(?s)page.md:9, Contrast: says 2.98e-6.*now nan"):
        published.conclude()
    assert page.read_text(encoding="utf-8") == PAGE


def test_figures_are_rewritten_in_their_own_form(page, monkeypatch):
    monkeypatch.setenv("AOSIM_REWRITE_FIGURES", "1")
    published.hold("page.md", "Results", {"Contrast": [1.234e-7, None], "Gain": [(None, 1.26)]})
    expected = PAGE.replace("2.98e-6", "1.23e-7").replace("0.7", "1.3")
    assert page.read_text(encoding="utf-8") == expected
