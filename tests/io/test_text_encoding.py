"""The detection of a text file's encoding."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions
from tests.io.table_files import write_text_file


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Кислотность", "Плотность вина"]),
        ("cp1250", ["Kwasowość", "Gęstość moszczu", "Zawartość żelaza"]),
        ("cp1252", ["Größe", "Température °C", "Año"]),
        ("cp932", ["酸度の測定", "ワインの密度"]),
    ],
)
def test_code_pages_are_detected_and_reported(encoding, names):
    text = pd.DataFrame(np.eye(4)[:, : len(names)], list("abcd"), names).to_csv()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The encoding .* is uncertain")
        frame = rcpca.read(write_text_file(text.encode(encoding)))
    assert list(frame.columns) == names
    assert f"read as {encoding}" in frame.attrs["notes"][0]


@pytest.mark.parametrize("names", [["酸度", "密度"], ["温度", "压力", "流量"], ["含量", "水分"]])
def test_an_uncertain_encoding_of_a_few_chinese_words_warns(names):
    path = write_text_file(
        pd.DataFrame(np.eye(4)[:, : len(names)], list("abcd"), names).to_csv().encode("gbk")
    )
    with pytest.warns(rcpca.DataWarning, match="is uncertain") as caught:
        rcpca.read(path)
    assert_mentions(caught[0].message, names[0], "gb18030", "--encoding")
    assert list(rcpca.read(path, encoding="gb18030")) == names
