import pytest

import ctlearn as ct


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "tube.csv").write_text(text, encoding)
    return ct.read_spectrum(tmp_path / "tube.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("40.5 1 0\n80.5 3 2\n", "utf-8"),
        ("Tube 7\nEnergy (keV);low;high\n40,5;1;0\n80,5;3;2\n", "utf-16"),
        ("photons/keV,photons/keV,keV\n1,0,40.5\n3,2,80.5\n", "utf-8-sig"),
        (",keV,low,high\n0,40.5,1,0\n1,80.5,3,2\n", "utf-8"),  # as pandas writes it, with row numbers
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == ct.Spectrum([40.5, 80.5], [[0.25, 0.75], [0, 1]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("keV,n\n40,1\n80,-2\n", "negative weight, -2, at 80 keV"),
        ("eV,n\n40000,1\n80000,2\n", "in eV"),
        ("40\n80\n", "one column"),
        ("40 1\n80 2\n40 2\n80 1\n", "repeat"),
    ],
)
def test_a_bad_table_names_its_file_and_its_fault(tmp_path, text, cause):
    with pytest.raises(ct.InputError, match=f"tube.csv: .*{cause}"):
        read(tmp_path, text)


def test_a_channel_without_values_is_not_dropped(tmp_path):
    (tmp_path / "a.csv").write_text("keV,low,high\n40,1,\n80,2,\n")
    with pytest.raises(ct.InputError, match="column 'high' has no values"):
        ct.read_spectrum(tmp_path / "a.csv")
