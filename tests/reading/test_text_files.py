"""Files as people save them."""

import datetime
import gzip
import io
import re
import zipfile
from contextlib import ExitStack

import openpyxl
import pytest

from sparkcal import InputError
from sparkcal.reading import sources
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.reading.small_csv import read_csv
from sparkcal.reading.xlsx import read_xlsx

CLEAN = 'id,expo,age,zip,town,start\n1,0.5,20,01067,Zürich,2024-01-31\n2,1.25,,80331,"A, B",2024-02-01\n'
EXPECTED = [
    [1, 0.5, 20, "01067", "Zürich", datetime.date(2024, 1, 31)],
    [2, 1.25, None, "80331", "A, B", datetime.date(2024, 2, 1)],
]
NAMES = frozenset(["id", "expo", "age", "zip", "town", "start"])
GERMAN = "id;expo;age;zip;town;start\n1;0,5;20;01067;Zürich;31.01.2024\n2;1,25;;80331;A, B;01.02.2024\n"
SAVED = {
    "clean": CLEAN.encode(),
    "semicolons": GERMAN.encode(),
    "tabs": GERMAN.replace(";", "\t").encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows-1252": GERMAN.encode("cp1252"),
    "title": ("Motor book, 2024;;;;;\n\n" + GERMAN).encode(),
    "empty rows": GERMAN.replace("\n", "\n;;;;;\n\n").encode(),
    "r": ('"",' + CLEAN.replace("\n1", '\n"1",1').replace("\n2", '\n"2",2').replace(",,", ",NA,")).encode(),
    "r without a first name": CLEAN.replace("\n1", '\n"1",1').replace("\n2", '\n"2",2').encode(),
    "headers": CLEAN.replace("id,expo,age", " ID , Expo,A ge").encode(),
    "trailing delimiter": GERMAN.replace("\n", ";\n").encode(),
    "american dates": CLEAN.replace("2024-01-31", "1/31/2024").replace("2024-02-01", "2/1/2024").encode(),
    "month names": CLEAN.replace("2024-01-31", "31JAN2024").replace("2024-02-01", "1 February 2024").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def request_for(names=NAMES, path="file", roles=None, **settings):
    return Request(
        ReadSettings(input=str(path), **settings), frozenset(names), typed=frozenset(names), **roles or {}
    )


def values(table):
    return [list(row.values()) for row in table.to_pylist()]


def column(cells, delimiter=";", **options):
    text = f"x{delimiter}y\n" + "".join(f"{cell}{delimiter}a\n" for cell in cells)
    return read_csv([text.encode()], request_for(["x"], **options))["x"].to_pylist()


@pytest.mark.parametrize("name", SAVED)
def test_each_form_reads_like_the_clean_file(name):
    assert values(read_csv([SAVED[name]], request_for())) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("rows_above", [0, 2_000])
def test_one_odd_character_is_read_wherever_it_stands(encoding, rows_above):
    for cell in ("é", "ÉÈÀ", "m²", "«½»"):
        text = "x\n" + "a\n" * rows_above + cell
        assert read_csv([text.encode(encoding)], request_for(["x"]))["x"][-1].as_py() == cell


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32", "cp850"])
def test_another_encoding_is_refused_until_it_is_named(encoding):
    with pytest.raises(InputError, match="--encoding"):
        read_csv([CLEAN.encode(encoding)], request_for())
    assert values(read_csv([CLEAN.encode(encoding)], request_for(encoding=encoding))) == EXPECTED


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234,5", "2"], {}, [1234.5, 2]),
        (["1,234.5", "1e+05", "-.5"], {}, [1234.5, 1e5, -0.5]),
        (["1'234.50", "1 000"], {}, [1234.5, 1000]),
        (["1.234", "2"], {"decimal": "comma"}, [1234, 2]),
        (["1.234", "2"], {"delimiter": ","}, [1.234, 2]),
        (["1", "2", "?"], {"missing": ["?"]}, [1, 2, None]),
        (["TRUE", "false"], {}, [True, False]),
        (["01/02/2024"], {"date_order": "mdy"}, [datetime.date(2024, 1, 2)]),
        (["December 31, 2023", "2024.01.02"], {}, [datetime.date(2023, 12, 31), datetime.date(2024, 1, 2)]),
        (["10-11-12"], {}, ["10-11-12"]),
        (["45-67-1234"], {}, ["45-67-1234"]),
        (["2024-Marine-1"], {}, ["2024-Marine-1"]),
        (["75001", "75002", "2A004"], {"roles": {"codes": frozenset("x")}}, ["75001", "75002", "2A004"]),
        (["0,5", "1,5", "oops"], {"roles": {"droppable": frozenset("x")}}, [0.5, 1.5, None]),
        (["$21,750", "($500)", "-$3", "$ -", "12"], {}, [21750, -500, -3, 0, 12]),
        (["1.234,50 €", "21.750 €", "7,5\u00a0€"], {}, [1234.5, 21750, 7.5]),
        (["21.750 €", "950 €"], {}, [21750, 950]),
        (["CHF 1'234.50", "CHF 20-"], {}, [1234.5, -20]),
        (["(500)", "20", "\u22123"], {}, [-500, 20, -3]),
        (["24.26%", "0", "7.125%"], {}, [0.2426, 0, 0.07125]),
        (["24,260 %"], {}, [0.2426]),
        (["5%", "7%"], {"roles": {"codes": frozenset("x")}}, ["5%", "7%"]),
        (["12345678901234567890"], {}, ["12345678901234567890"]),
    ],
)
def test_cells(cells, options, expected):
    assert column(cells, **options) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.234", "2"], "'1.234' may have a decimal mark or a thousands separator.*--decimal"),
        (["1.5", "2,5"], "mixes decimal points and commas"),
        (["20", "30", "4o"], "holds numbers, but not in 1 cell, such as '4o'.*--categorical"),
        (["5%", "7"], "mixes units or currencies, as in '5%' and '7'"),
        (["$5", "7 €"], "mixes units or currencies"),
        (["$5", "CHF 7"], "mixes units or currencies"),
        (["$5", "$7", "(8"], "such as '.8'"),
        (["01/02/2024"], "--date-order"),
        (["1", "2", "Total"], "looks like a total"),
        (["2024-02-30"], "cannot exist"),
        (["1", "2;extra"], "Line 3 has 3 fields where the header has 2"),
        (["1", '"2', "3"], "Line 3 has a quote"),
    ],
)
def test_unclear_files_are_refused_with_cause_and_remedy(cells, message):
    with pytest.raises(InputError, match=message):
        column(cells)


def test_xlsx():
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("policies")
    for row in (["Motor book"], [], CLEAN.split()[0].split(","), EXPECTED[0], [], EXPECTED[1]):
        sheet.append(row)
    sheet["D4"], sheet["D4"].number_format = 1067, "00000"
    book.save(saved := io.BytesIO())
    assert values(read_xlsx(saved.getvalue(), request_for())) == EXPECTED
    with pytest.raises(InputError, match="Did you mean 'policies'"):
        read_xlsx(saved.getvalue(), request_for(sheet="policy"))


def workbook(*cells, change=lambda part: part):
    book = openpyxl.Workbook()
    for row in (["id", "expo"], *enumerate(cells)):
        book.active.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, change(source.read(name)))
    return read_xlsx(changed.getvalue(), request_for(["id", "expo"]))["expo"].to_pylist()


def test_strict_open_xml_and_formulas():
    def strict(part):
        for name in (b"spreadsheetml", b"officeDocument", b"drawingml"):
            part = part.replace(b"schemas.openxmlformats.org/%s/2006" % name, b"purl.oclc.org/ooxml/" + name)
        return part.replace(b"<workbook ", b'<workbook conformance="strict" ')

    assert workbook(0.5, None, change=strict) == [0.5, None]
    with pytest.raises(InputError, match="'expo' has a formula with no stored value, in cell B3"):
        workbook(0.5, "=1/4")
    assert workbook(None, "=1/4", change=lambda part: re.sub(rb"<v ?/>|<v></v>", b"<v>0.25</v>", part)) == [
        None,
        0.25,
    ]
    assert workbook(0.5, '=""', change=lambda part: part.replace(b'r="B3"', b'r="B3" t="str"')) == [0.5, None]


def read_in_spark(spark, path, **settings):
    with ExitStack() as cleanup:
        return sorted(map(list, sources.read(spark, request_for(path=path, **settings), cleanup).collect()))


@pytest.mark.parametrize("name", ["windows-1252", "title", "empty rows", "bom and crlf", "utf-16", "gzip"])
@pytest.mark.slow
def test_large_files_read_the_same(spark, tmp_path, monkeypatch, name):
    monkeypatch.setattr(sources, "SMALL_CSV_BYTES", 0)
    path = tmp_path / ("book [1].csv.gz" if name == "gzip" else "book [1].csv")
    path.write_bytes(SAVED[name])
    assert read_in_spark(spark, path) == EXPECTED


@pytest.mark.slow
def test_a_folder_is_read_in_parallel_and_a_late_ragged_line_is_refused(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "SMALL_CSV_BYTES", 0)
    for part in "ab":
        (tmp_path / f"{part}.csv").write_text(CLEAN + CLEAN.split("\n", 1)[1] * 500)
    with ExitStack() as cleanup:
        frame = sources.read(spark, request_for(path=tmp_path), cleanup)
        assert (frame.count(), frame.rdd.getNumPartitions()) == (2_004, 2)
    with (tmp_path / "b.csv").open("a") as file:
        file.write("3,0.5,20\n")
    with pytest.raises(InputError, match=r"has 3 fields where the header has 6: '3,0\.5,20'"):
        read_in_spark(spark, tmp_path)


def test_money_beside_plain_numbers_of_another_custom_and_the_note():
    request = request_for(["expo", "value", "paid"])
    table = read_csv(['expo,value,paid\n0.125,"$21,750","1.234,50 €"\n'.encode()], request)
    assert values(table) == [[0.125, 21750, 1234.5]]
    assert "'value' was read as numbers: '$21,750' as 21750." in request.notes


@pytest.mark.parametrize("word", ["NA", "N/A", "Nan", "null"])
def test_a_word_for_a_missing_value_is_a_level_among_other_words(word):
    assert column(["EU", word, "", "#N/A"]) == ["EU", word, None, None]
    assert column([word], roles={"codes": frozenset("x")}) == [word]
    assert column(["7", word]) == [7, None]
    assert column(["EU", word], missing=[word]) == ["EU", None]
    assert column(["P1", word], roles={"keys_and_dates": frozenset("x")}) == ["P1", None]
