"""Lists of sites and resources, as spreadsheets save them."""

import pytest
from workbook import workbook

from negawatt.market import read_list
from negawatt.market.planning import read_resources

COLUMNS = {"columns": ["name", "capacity_kw", "max_hours"], "required": ["name"], "numbers": ["capacity_kw"]}
RECORDS = [{"name": "Mühle", "capacity_kw": "1500"}, {"name": "Total Energies", "capacity_kw": "60.5"}]


@pytest.mark.parametrize(
    "data",
    [
        b"name,capacity_kw\nM\xc3\xbchle,1500\nTotal Energies,60.5\nTotal,1560.5",
        '"Name","Capacity (kW)"\r\n"Mühle","1,500"\r\n"Total Energies","60.5"'.encode("utf-8-sig"),
        '"Name";"Capacity kW"\n"Mühle";"1.500"\n"Total Energies";"60,5"\nSumme:;1.560,5'.encode("cp1252"),
        "Our sites, 2024\n\nNo\tname\tcapacity_kw\t\n"
        "1\tMühle\t1\u00a0500\t\n2\tTotal Energies\t60,5\t".encode("utf-16"),
        "sep=;\nname;owner;capacity_kw\nMühle;x;1500\n"
        "name;owner;capacity_kw\nTotal Energies;;60,50\n;;1560,5".encode(),
        workbook(
            Notes=[["Read me"]], Sites=[["Name", "Capacity kW"], ["Mühle", 1500], ["Total Energies", 60.5]]
        ),
    ],
    ids=range(6),
)
def test_one_list_in_many_forms(data):
    found = read_list(data, **COLUMNS)
    assert (list(found.rows.values()), found.faults) == (RECORDS, {})


@pytest.mark.parametrize("line", ["mill;1.500", "mill;1,500", "mill\t1.500", 'mill,"1,500"'])
def test_a_number_with_two_meanings_is_a_fault_of_its_line(line):
    data = f"name{line[4]}capacity_kw\n{line}\nshop{line[4]}40".encode()
    found = read_list(data, **COLUMNS)
    assert (list(found.rows), list(found.faults)) == ([3], [2])
    assert "could be 1.5 or 1500" in found.faults[2]
    assert {read_list(data, **COLUMNS, decimal=mark).rows[2]["capacity_kw"] for mark in ".,"} == {
        "1.5",
        "1500",
    }


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "lacks the column name"),
        (b"name,Name\na,b", "name twice"),
        (b"name,max_hour\na,1", "looks like max_hours"),
        (b'name\n"a', "not valid CSV"),
    ],
)
def test_a_wrong_header_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        read_list(data, **COLUMNS)


def test_resources_are_such_a_list(tmp_path):
    (path := tmp_path / "resources.csv").write_text(
        "name;owner;capacity_mw\nmill;x;60,5\nshops;y;40\nTotal MW;;100,5"
    )
    assert [(each.name, each.capacity_mw) for each in read_resources(path)] == [("mill", 60.5), ("shops", 40)]


@pytest.mark.parametrize(
    ("name", "encoding", "is_guessed"),
    [
        ("Café São João", "cp1252", True),
        ("東京倉庫", "cp932", True),
        ("さくらスーパー", "cp932", True),
        ("서울창고", "cp949", True),
        ("Склад Москва", "cp1251", False),
        ("Łódź", "cp1250", False),
        ("Café Müller", "mac_roman", False),
        ("台北倉庫", "cp950", False),
    ],
)
def test_a_name_in_a_code_page_is_read_rightly_or_refused(name, encoding, is_guessed):
    data = f"name,capacity_kw\n{name},1".encode(encoding)
    told = read_list(data, **COLUMNS, encoding=encoding)
    assert (told.rows[2]["name"], told.notes) == (name, ())
    if is_guessed:
        found = read_list(data, **COLUMNS)
        assert (found.rows[2]["name"], name in found.notes[0]) == (name, True)
    else:
        with pytest.raises(ValueError, match="CSV UTF-8"):
            read_list(data, **COLUMNS)


def test_dates_are_read_as_any_locale_writes_them_and_never_guessed():
    def days(*written, **options):
        data = "name;day\n" + "\n".join(f"x;{each}" for each in written)
        found = read_list(data.encode(), columns=["name", "day"], dates=["day"], **options)
        return [found.rows[n]["day"] if n in found.rows else None for n in range(2, len(written) + 2)]

    forms = ["2027/5/1", "01.05.2027", "2027. 5. 1.", "2027年5月1日", "1-May-27", "46508", "2027-05-01 0:00"]
    assert set(days(*forms)) == {"2027-05-01"}
    assert days("5/1/2027", "5/31/2027") == days("5/1/27", "5/31/27") == ["2027-05-01", "2027-05-31"]
    assert days("5/1/2027", "5/2/2027", "27/05/01", "2027-02-30", "2027-05-01 14:00", "soon") == [None] * 6
    assert days("5/1/2027", "5/31/2027", date_order="dmy") == ["2027-01-05", None]
