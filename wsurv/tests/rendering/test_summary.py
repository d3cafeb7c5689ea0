"""Summaries show the numbers they are given, and keep labels as text in every format."""

import csv
import io
import pickle
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from wsurv.rendering.summary import Summary

SENTENCE = "Allows for the fit of the weights and is valid if either of two working models is right"


def of(table):
    return Summary("Title", [], [table], [""], [])


def everywhere(label):
    """Put a label in each of the nine places where text can go."""
    table = pd.DataFrame({label: [label]}, index=pd.Index([label], name=label))
    return Summary(label, [(label, label)], [table], [label], [label])


def body(table):
    return of(table).as_text().splitlines()[4:-1]


def test_text_layout():
    index = pd.MultiIndex.from_product([["no", "yes"], [6.0, 12.5]], names=["arm", "time"])
    table = pd.DataFrame({"n": [10.0, 9, 120, 8], "estimate": [0.5, -0.25, np.nan, 1 / 3]}, index)
    facts = [("Subjects", "1,629"), ("Errors", SENTENCE), ("Ties:", "Breslow")]
    summary = Summary("Survival", facts, [table], ["By arm"], [SENTENCE])
    expected = """\
                                   Survival
==============================================================================
Subjects:                       1,629    Ties:                         Breslow
Errors: Allows for the fit of the weights and is valid if either of two
        working models is right
==============================================================================

By arm
==============================================================================
arm  time                                  n                          estimate
------------------------------------------------------------------------------
no   6                                    10                            0.5000
     12.5                                  9                           -0.2500
yes  6                                   120                               NaN
     12.5                                  8                            0.3333
==============================================================================

Notes:
[1] Allows for the fit of the weights and is valid if either of two working
    models is right"""
    assert str(summary) == repr(summary) == expected
    assert str(pickle.loads(pickle.dumps(summary))) == expected


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("x", [0.5, 2e-7, -0.0], ["0.5000", "2.000e-07", "0.0000"]),
        ("x", [0.00123, 0.0004], ["0.001230", "0.000400"]),
        ("x", [1e-9, 3e-5], ["1.000e-09", "3.000e-05"]),
        ("x", [1.5, 1e300, -np.inf], ["1.5000", "1.000e+300", "-inf"]),
        ("x", [60.0, np.nan], ["60", "NaN"]),
        ("x", [7184 - 1e-9, 7184 + 1e-9], ["7,184", "7,184"]),
        ("x", [7184.0, 7184.0001], ["7,184.0000", "7,184.0001"]),
        ("x", [1.0, 1e-17], ["1.0000", "1.000e-17"]),
        ("x", pd.array([3, None], dtype="Int64"), ["3", "NaN"]),
        ("x", [True, False], ["True", "False"]),
        ("x", ["all", 0.25], ["all", "0.2500"]),
        ("pvalue", [0.0, 1.0, np.nan], ["<0.001", ">0.99", "NaN"]),
        ("P>|z|", [3e-9, 0.04321, 0.0496], ["<0.001", "0.04", "0.0496"]),
    ],
)
def test_number_formats(name, values, expected):
    assert [line.strip() for line in body(pd.DataFrame({name: values}))] == expected


def test_an_index_of_numbers_shows_unless_it_is_the_default():
    table = pd.DataFrame({"x": [7, 8]})
    assert body(table)[1].split() == ["8"]
    assert body(table.rename_axis("arm"))[1].split() == ["1", "8"]
    assert body(table.set_axis([0, 1]))[1].split() == ["1", "8"]


def test_sentences_wrap_and_lose_no_word():
    lines = body(pd.DataFrame({"se": [0.125], "assumes": [SENTENCE]}, index=["stacked"]))
    assert max(map(len, lines)) <= 78
    assert " ".join(lines).split() == ["stacked", "0.1250", *SENTENCE.split()]


def test_a_wide_table_continues_in_panels_with_its_index():
    table = pd.DataFrame([np.arange(20) + 0.5], index=["row"]).add_prefix("c")
    text = of(table).as_text()
    assert max(map(len, text.splitlines())) == 78
    rows = [line.split()[1:] for line in text.splitlines() if line.startswith("row")]
    assert [float(cell) for row in rows for cell in row] == table.iloc[0].tolist()


def test_wide_characters_keep_columns_aligned():
    wide, narrow = body(pd.DataFrame({"x": [1, 2]}, index=["治療", "e\u0301tat"]))
    assert (len(wide), len(narrow)) == (76, 79)


def test_long_labels_stay_within_the_page():
    assert max(map(len, everywhere("x" * 200).as_text().splitlines())) == 78


def test_html_holds_labels_as_text():
    label = "<b x='1'>&amp; \"$y$\"</b>"
    page = ElementTree.fromstring(everywhere(label)._repr_html_())
    assert [text for text in page.itertext() if text.strip()] == [label] * 9
    assert "mathjax_ignore" in page.get("class")


def test_latex_holds_labels_as_text():
    latex = everywhere(r"[a]\b{c}_$%&#^~<|>θ").as_latex()
    escaped = (
        r"{[}a{]}\textbackslash{}b\{c\}\_\$\%\&\#\textasciicircum{}\textasciitilde{}"
        r"\textless{}\textbar{}\textgreater{}$\theta$"
    )
    assert latex.count(escaped) == 9


def test_latex_aligns_numbers_and_wraps_sentences():
    latex = of(pd.DataFrame({"x": [-0.5], "why": [SENTENCE]}, index=["a"])).as_latex()
    assert r"\begin{tabular}{@{}lrl@{}}" in latex
    assert re.search(rf"a & \$-\$0.5000 & \\parbox.*{SENTENCE}", latex)


def oversized():
    index = pd.MultiIndex.from_product([["no", "yes"], range(50)], names=["arm", "term"])
    long = pd.DataFrame({"x": np.arange(100) + 0.5}, index)
    wide = pd.DataFrame([np.arange(14) - 999.5], ["W" * 90]).add_prefix("a long header ")
    wordy = pd.DataFrame({"se": 0.125, "assumes": [SENTENCE] * 40}, index=["calibrated_hc3"] * 40)
    facts = [(SENTENCE, SENTENCE)]
    return Summary("Title", facts, [long, wide, wordy], ["Long", "Wide", ""], [SENTENCE])


def test_latex_continues_a_long_or_wide_table_and_loses_no_number():
    latex = oversized().as_latex()
    numbers = [float(text) for text in re.findall(r"(\d+\.5000)", latex)]
    assert numbers == [*(np.arange(100) + 0.5), *(999.5 - np.arange(14))]
    assert latex.count("Long (continued)") == 2
    assert re.findall(r"midrule\n(\w+) & (\d+) ", latex) == [
        ("no", "0"),
        ("no", "34"),
        ("yes", "17"),
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_latex_fits_the_page_of_an_article(points, tmp_path):
    if subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs booktabs")
    preamble = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    signs = everywhere("Δ ≥ SpO₂ µg/m² Škoda 治").as_latex()
    assert r"$\Delta$ $\geq$ SpO\textsubscript{2}" in signs
    text = preamble + oversized().as_latex() + signs + r"\end{document}"
    (tmp_path / "a.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Overfull" not in log


def read_csv(summary):
    return list(csv.reader(io.StringIO(summary.as_csv()), quoting=csv.QUOTE_NONNUMERIC))


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", '=1,"2"'])
def test_csv_holds_no_formula(label):
    assert [field for row in read_csv(everywhere(label)) for field in row] == ["'" + label] * 9


def test_csv_keeps_numbers_exact_and_repeats_the_index():
    index = pd.MultiIndex.from_product([["a, b"], [-1, 2]], names=["arm", "time"])
    table = pd.DataFrame({"pvalue": [1e-300, 0.5], "x": [-1 / 3, np.pi]}, index)
    assert read_csv(Summary("T", [("Null", "-0.5")], [table], [""], [])) == [
        ["T"],
        ["Null", "-0.5"],
        [],
        ["arm", "time", "pvalue", "x"],
        ["a, b", -1, 1e-300, -1 / 3],
        ["a, b", 2, 0.5, np.pi],
    ]


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_control_characters_are_spelled_out_and_the_table_is_untouched(form):
    summary = everywhere("a\x1b\x00\r\u202eb")
    original = summary.tables[0].copy()
    output = getattr(summary, form)()
    assert output.replace("\n", "").isprintable()
    assert output.count("x1b") == 9
    pd.testing.assert_frame_equal(summary.tables[0], original)


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_a_table_without_rows_keeps_its_header(form):
    assert "estimate" in getattr(of(pd.DataFrame({"estimate": []})), form)()


def test_each_table_needs_a_caption():
    with pytest.raises(ValueError, match="1 tables and 0 captions"):
        Summary("T", [], [pd.DataFrame()], [], [])
