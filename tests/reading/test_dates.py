"""Dates and period labels, however they are written."""

import datetime
from contextlib import ExitStack

import pandas as pd
import pytest

import sparkcal
from sparkcal.cli.main import main
from sparkcal.core.dates import date_of, read_dates
from sparkcal.core.periods import in_likely_order, in_order, span_of
from sparkcal.reading import sources
from sparkcal.reading.date_columns import day, with_days
from sparkcal.reading.frames import as_spark
from sparkcal.reading.request import ReadSettings, Request
from tests.support import TINY, TINY_FLAGS, tiny_book

NEW_YEARS_EVE = datetime.date(2023, 12, 31)
WRITTEN = [
    *(
        20231231,
        20231231.0,
        "20231231",
        45291,
        45291.75,
        "2023/12/31",
        "31/12/2023",
        "31/12/2023 14:35",
        "31-Dec-23",
    ),
    *(
        "12/31/23",
        "12/31/2023 12:00:00 AM",
        "31Dec2023:00:00:00",
        "2023-12-31T23:30:00-05:00",
        "December 31, 2023",
    ),
    "31.12.23",
]


def days_of(frame, notes):
    read = with_days(frame, frame.columns, None, notes)
    return [list(map(date_of, row)) for row in read.select(*(day(read, name) for name in frame.columns)).collect()]


def test_every_form():
    assert [read_dates("x", [str(cell)]) for cell in WRITTEN] == [{str(cell): NEW_YEARS_EVE} for cell in WRITTEN]


@pytest.mark.slow
def test_every_form_in_a_frame_and_in_a_file(spark, tmp_path):
    rows = pd.DataFrame([WRITTEN]).add_prefix("c")
    rows.to_csv(tmp_path / "dates.csv", index=False)
    with ExitStack() as cleanup:
        request = Request(ReadSettings(input=f"{tmp_path}/dates.csv"), frozenset(rows), labels=frozenset(rows))
        for frame in (as_spark(rows), sources.read(spark, request, cleanup)):
            assert days_of(frame, notes := []) == [[NEW_YEARS_EVE] * len(WRITTEN)]
            assert [note.split("'")[1] for note in notes] == ["c3", "c4", "c8", "c9", "c14"]


def test_the_order_comes_from_the_column_or_the_setting():
    assert read_dates("x", ["01/02/2024", "13/02/2024"])["01/02/2024"] == datetime.date(2024, 2, 1)
    assert read_dates("x", ["01/02/2024", "2024-02-30", "23375"], "mdy") == {
        "01/02/2024": datetime.date(2024, 1, 2)
    }
    assert read_dates("x", ["01/01/2024"])
    for cells, order in (
        (["01/02/2024"], None),
        (["13/02/2024", "02/13/2024"], None),
        (["13/02/2024"], "mdy"),
        (["01.02.2024"], "mdy"),
    ):
        with pytest.raises(sparkcal.InputError, match="date_order"):
            read_dates("x", cells, order)


@pytest.fixture(params=["UTC", "America/Los_Angeles"])
def zone(spark, request):
    spark.conf.set("spark.sql.session.timeZone", request.param)
    yield request.param
    spark.conf.unset("spark.sql.session.timeZone")


@pytest.mark.slow
def test_a_time_belongs_to_the_day_of_its_own_zone(spark, zone, tmp_path):
    paris, york = (
        pd.Timestamp("2024-01-01", tz="Europe/Paris"),
        pd.Timestamp("2023-12-31 21:00", tz="America/New_York"),
    )
    rows, days = pd.DataFrame({"a": paris, "b": york, "c": [paris, york]}), [paris.date(), NEW_YEARS_EVE]
    assert days_of(as_spark(rows), []) == [[*days, days[0]], [*days, days[1]]]
    midnights = pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize("Europe/Paris").as_unit("us")
    pd.DataFrame({"start": midnights}).to_parquet(tmp_path / "paris.parquet")
    assert days_of(spark.read.parquet(str(tmp_path)), notes := []) == [[day] for day in midnights.date]
    assert "spark.sql.session.timeZone" in notes[0]


QUARTER_STARTS = pd.date_range("2025-01-01", periods=4, freq="QS")


@pytest.mark.slow
@pytest.mark.parametrize(
    "home",
    [
        "Europe/London",
        "Pacific/Auckland",
        *(
            pytest.param(home, marks=pytest.mark.long)
            for home in ("Europe/Lisbon", "Asia/Kolkata", "America/Toronto", "Asia/Dubai")
        ),
    ],
)
def test_midnights_of_another_zone_keep_their_days(spark, zone, home):
    starts = QUARTER_STARTS.tz_localize(home).tz_convert("UTC")
    ends = starts - pd.Timedelta(seconds=1)
    rows = [
        (start.value // 10**9, end.value // 10**9, f"{start:%Y-%m-%dT%H:%M:%S}Z")
        for start, end in zip(starts, ends, strict=True)
    ]
    frame = spark.createDataFrame(rows, "a long, b long, c string")
    frame = frame.selectExpr("timestamp_seconds(a) AS a", "timestamp_seconds(b) AS b", "c")
    expected = [[day, day - datetime.timedelta(1), day] for day in QUARTER_STARTS.date]
    assert sorted(days_of(frame, [])) == expected


@pytest.mark.slow
def test_real_times_of_day_stay_and_times_that_may_be_midnights_are_named(spark):
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta(range(0, 500_000, 1_037), unit="m")
    assert days_of(as_spark(pd.DataFrame({"a": times.tz_localize("UTC")})), notes := []) == [
        [d] for d in times.date
    ]
    assert notes == []
    noons = pd.DataFrame({"a": ["2025-01-01T11:00:00Z"]})  # midnight in Auckland, and a day earlier in Samoa
    assert days_of(as_spark(noons), notes) == [[datetime.date(2025, 1, 1)]]
    assert "1 of them may be a day off" in notes[0]


@pytest.mark.slow
def test_a_split_on_times_is_that_of_utc_in_any_zone(spark, zone):
    rows = spark.range(20).selectExpr("timestamp_micros(1700000000000000 + id * 86400500000) as at")
    written = [
        (str(pd.Timestamp(1_700_000_000_000 + n * 86_400_500, unit="ms")).removesuffix("00000"),)
        for n in range(20)
    ]
    found, expected = (
        [row.split for row in sparkcal.split(frame, policy_id="at").orderBy("at").collect()]
        for frame in (rows, spark.createDataFrame(written, "at string"))
    )
    assert found == expected


@pytest.mark.parametrize(
    "labels",
    [
        "2025-Q4|2026-Q1",
        "Q4 2025|Q1 2026",
        "12/2025|2/2026|10/2026",
        "Dec 2025|Jan 2026|February 2026",
        "9|10",
        "2026.25|2026.5",
        "month 9|month 10",
        "2025-12-31|2026-01-31",
        "31/12/2025|31/01/2026",
        "07.2023|12.2023|06.2024",
        "072023|122023|062024",
        "72023|122023|62024",
        "2023.1|2023.7|2023.10|2023.12",
        "Jul-23|Dec-23|Jan-24",
        "4Q21|1Q22",
        "Q4-25|Q1-26",
        "FY21 Q4|FY22 Q1",
        "Q4 FY21|Q1 FY22",
        "2011A|2011B|2012A",
        "2023/24|2024/25",
        "H2 2023|H1 2024",
        "Jan|Feb|Mar",
    ],
)
def test_labels_are_put_in_order_of_time(labels):
    labels = tuple(labels.split("|"))
    assert in_order(labels[::-1], (), "when") == in_likely_order(labels[::-1]) == labels


@pytest.mark.parametrize(
    "labels",
    [
        "spring autumn",
        "01/02/2026 02/01/2026",
        "1 01",
        "07/23 06/24",
        "Jul Aug Sep Oct Nov Dec Jan Feb Mar Apr May Jun",
    ],
)
def test_labels_of_no_sure_order_are_refused_unless_they_have_one(labels):
    labels = labels.split()
    with pytest.raises(sparkcal.InputError, match="no sure order"):
        in_order(labels, (), "when")
    assert in_order(labels[::-1], labels, "when") == tuple(labels)


def test_only_calendar_periods_have_days():
    assert span_of("1Q22") == (datetime.date(2022, 1, 1), datetime.date(2022, 3, 31))
    assert span_of("Feb-24") == span_of("202402") == (datetime.date(2024, 2, 1), datetime.date(2024, 2, 29))
    assert [span_of(label) for label in ("FY22 Q1", "2024.1", "2023/24", "2024-W05")] == [None] * 4


@pytest.mark.slow
def test_labels_stay_as_they_are_written_and_merged_ones_are_refused(spark, tmp_path):
    tiny_book().assign(month=["12.2020"] * 6 + ["07.2020"] * 5).to_csv(tmp_path / "book.csv", index=False)
    flags = [
        f"{tmp_path}/book.csv",
        *TINY_FLAGS,
        "--time=month",
        f"--output={tmp_path}",
        f"--history={tmp_path}/h",
    ]
    assert main(["review", *flags]) == 0
    review = sparkcal.Review.load(tmp_path)
    assert list(review.table("periods")["period"]) == ["07.2020", "12.2020"]
    assert list(review.table("history")["period"]) == ["12.2020"]
    with pytest.raises(sparkcal.InputError, match=r"2023\.1 and 2023\.10 are the same"):
        sparkcal.review(tiny_book().assign(month=[2023.9] * 6 + [2023.10] * 5), **TINY, time="month")


def test_a_header_alone_has_no_rows(spark, tmp_path, capsys):
    tiny_book().assign(day="").head(0).to_csv(tmp_path / "book.csv", index=False)
    flags = [f"{tmp_path}/book.csv", *TINY_FLAGS, "--time=day", "--time-unit=year", f"--output={tmp_path}"]
    assert main(["review", *flags]) == 2
    assert "The input has no rows" in capsys.readouterr().err
