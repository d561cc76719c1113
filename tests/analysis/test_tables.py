import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from markdown_it import MarkdownIt

from evojax_robust.analysis import compare, escaping, friedman


def dataset(problem="f", rival="B"):
    values = np.array([[[1.0, 2, 3, 4, 5]], [[-5, -4, -3, -2, -1]]])
    coords = {"strategy": ["A", rival], "problem": [problem]}
    return xr.Dataset({"fun": (("strategy", "problem", "trial"), values)}, coords)


def test_print():
    assert str(compare(dataset(), "A")).splitlines()[1:-1] == [
        "problem                    A                       B",
        "----------------------------------------------------",
        "f        3.00e+00 ± 1.58e+00  -3.00e+00 ± 1.58e+00 +",
        "----------------------------------------------------",
        "+/−/≈               baseline                   1/0/0",
    ]


@pytest.mark.parametrize(
    "label",
    ["a|b", r"a\|b\\", "*a* _b_ ~~c~~", "`a`", "<b>&amp;", "![a](b) <http://a.b>", "a\n\n# b"],
)
def test_markdown_labels_stay_text(label):
    parser = MarkdownIt().enable(["table", "strikethrough"])
    tokens = parser.parse(compare(dataset(label, label), label).to_markdown())
    inline = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for children in inline for child in children} == {"text"}
    texts = ["".join(child.content for child in children) for children in inline]
    assert len(texts) == 1 + 9 + 1
    assert texts[3] == texts[4] == label.replace("\n\n", " ")


def test_markdown_addresses_and_mathematics_are_broken_up():
    assert escaping.markdown("http://a www.b $c$") == r"http\://a www\.b \$c\$"


@pytest.mark.parametrize(
    ("label", "escaped"),
    [
        ("#$%&_{}", r"\#\$\%\&\_\{\}"),
        ("\\a~^", r"\textbackslash{}a\textasciitilde{}\textasciicircum{}"),
        ("<|>", r"\textless{}\textbar{}\textgreater{}"),
        ("[1]", "{[}1{]}"),
        ("*a\n\nb---", "{*}a b-{}-{}-"),
        ("(μ,λ) Σ", r"($\mu$,$\lambda$) $\Sigma$"),
    ],
)
def test_latex(label, escaped):
    text = compare(dataset(label, label), label).to_latex()
    lines = [" ".join(line.split()) for line in text.splitlines() if not line.startswith("%")]
    assert text.isascii()
    assert lines == [
        r"\begin{tabular}{lrr}",
        r"\hline",
        rf"problem & A & {escaped} \\",
        r"\hline",
        rf"{escaped} & 3.00e+00 $\pm$ 1.58e+00 $-$ & -3.00e+00 $\pm$ 1.58e+00 \\",
        r"\hline",
        r"+/$-$/$\approx$ & 0/1/0 & baseline \\",
        r"\hline",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(
    ("label", "prefix"),
    [("=1+1", "'"), ("+a", "'"), ("-a", "'"), ("@a", "'"), ("\t =a", "'"), ('a,"b"\r\n=c', "")],
)
def test_csv(label, prefix):
    table = compare(dataset(label), "A")
    row = list(csv.reader(io.StringIO(table.to_csv()), quoting=csv.QUOTE_NONNUMERIC))[2]
    assert row == [prefix + label, "B", -3, np.sqrt(2.5), table.to_frame()["p_value"][1], "better"]
    read = pd.read_csv(io.StringIO(table.to_csv()))
    assert read.select_dtypes(float).columns.tolist() == ["mean", "std", "p_value"]


def test_the_post_hoc_table_follows_the_ranks():
    table = friedman(dataset(), blocks="trials")
    for render in str, type(table).to_markdown, type(table).to_latex:
        assert render(table).endswith("\n\n" + render(table.post_hoc))
