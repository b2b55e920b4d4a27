import ast
import re
from pathlib import Path

from frugal_cli.reports import pages
from frugal_cli.reports.citations import CITATIONS, Citation, bibliography, cited_in, look_up


def test_an_entry_is_bibtex():
    assert look_up("Cappé 2009").bibtex() == (
        "@article{cappe2009,\n"
        "  author = {Cappé, O. and Moulines, E.},\n"
        "  title = {{On-line expectation-maximization algorithm for latent data models}},\n"
        "  journal = {Journal of the Royal Statistical Society B},\n"
        "  year = {2009},\n"
        "  volume = {71},\n"
        "  pages = {593--613},\n"
        "  doi = {10.1111/j.1467-9868.2009.00698.x},\n"
        "}\n"
    )


def test_each_work_has_its_own_key_and_is_found_from_its_own_text():
    assert len(set(re.findall(r"^@\w+{(\w+),", bibliography(CITATIONS), re.MULTILINE))) == len(CITATIONS)
    assert [look_up(str(work)) for work in CITATIONS] == CITATIONS


def test_a_text_cites_only_what_it_names():
    found = cited_in(
        "As in Andersson and Sotiropoulos 2016, or Van Leemput et al. (1999). How Smith did in 2009."
    )
    assert [text.split(" (")[1][:4] for text in found] == ["2016", "1999"]


def test_an_unknown_reference_is_kept():
    assert "note = {Nobody (1900).}" in bibliography([look_up("Nobody (1900).")])


def test_the_table_has_every_reference_of_every_page():
    texts = [
        node.value
        for path in Path(pages.__file__).parents[1].rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and re.fullmatch(r"([A-Z]\w+ )+\d{4}", str(node.value))
    ]
    assert texts
    assert [text for text in texts if not isinstance(look_up(text), Citation)] == []
