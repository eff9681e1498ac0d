"""Tables from the CSV files that spreadsheets and data loggers write."""

import numpy as np
import pytest

import mixedfem as mf


def table_from(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "load.csv").write_bytes(text.encode(encoding))
    table = mf.Table.from_csv(tmp_path / "load.csv", of="t", **options)
    return np.column_stack([table.arguments, table.values]).tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("0,1.5\n90,1250\n", {}),
        (
            'Heater, run 3\r\n\r\n"time [s]","power, W"\r\n"0","1.5"\r\n,\r\n"90","1,250",\r\nEnd of data',
            {"encoding": "utf-16"},
        ),
        ("sep=;\nZeit;Wärme\n0;1,5\n90;1.250\n", {"encoding": "cp1252"}),
        ("\ufeff# logger\n  0   1.5\n 9e1 1.25D+03\n", {}),
        ("0\t1,5\n90\t1\u202f250\n", {}),
        ("0;1,500\n90;1250\n", {"decimal": ","}),
        (
            "n,when,V,P,state\n1,2024-03-01 23:59:00,3,1.5,ok\n2,2024-03-02 00:00:30,4,1250,ok\n",
            {"columns": ("when", "p")},
        ),
        ("2024-03-01 23:59:00 1.5\n2024-03-02 00:00:30 1250\n", {}),
        ("7;14:05:00;1,5\n8;14:06:30;1250\n", {"columns": (2, 3)}),
    ],
)
def test_tables_are_read_as_they_are_saved(text, options, tmp_path):
    assert table_from(tmp_path, text, **options) == [[0, 1.5], [90, 1250]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;P\n0;1,500\n90;1250\n", "line 2: '1,500' may have a decimal mark, or one for thousands"),
        ("0\t1.500\n90\t2.250\n", "line 1: '1.500' may have"),
        ("0;1,5\n90;2.5\n", "two decimal marks"),
        ("t,P\n0,1,5\n90,2,5\n", "3 columns of numbers"),
        ("t,P\n0,1\n5,2\n4,3\n", "line 4 has 4 after 5"),
        ("0,1\n5,2\n5,3\n5,4\n", "may come twice"),
        ("t,P\n0,n/a\n5,2\n6,3\n", "line 2, column 2: 'n/a' is not a number"),
        ("t,P\n#DIV/0!,1\n5,2\n6,3\n", "line 2, column 1: '#DIV/0!' is not a number"),
        ("0,1\n5,\n6,3\n", "line 2, column 2: a cell is empty"),
        ("01/02/2024 10:00,1\n02/02/2024 10:00,3\n", 'more than one order.*date_order = "dmy" or "mdy"'),
        ("01.03.2024;14:05:00;1\n02.03.2024;14:06:00;2\n", "date_order"),
        ("05:30,1\n06:00,2\n", 'clock = "hh:mm" or "mm:ss"'),
        ("20240301,1\n20240302,2\n", "may be a date or a number of seconds"),
        ("0;1\n#NV;500\n30;4\n", "line 2, column 1: '#NV'"),
        ("0;1\n########;500\n30;4\n", "line 2, column 1: '########'"),
        ("day,time,P\n1 Mär 2024,10:00:00,1\n2 Mär 2024,11:00:00,2\n", "'1 Mär 2024' seems to give the day"),
        ("noon,1\nnight,2\n", "The last with a digit is 'night,2'"),
        ("23:59:00,1\n00:00:30,2\n", "passes midnight"),
        ("", "no line has two numbers"),
    ],
)
def test_unclear_tables_are_refused(text, message, tmp_path):
    with pytest.raises(mf.InputError, match=f"load.csv: .*{message}"):
        table_from(tmp_path, text)


def test_a_heading_in_other_units_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="seems to be in min"):
        table_from(tmp_path, "time (min),P\n0,1\n5,2\n")


@pytest.mark.parametrize(
    ("text", "options", "seconds"),
    [
        ("date,time,P\n1 Mar 2024,10:00:00,1\n2 Mar 2024,11:00:00,2\n", {}, 90_000),
        ("date,time,P\n20240301,10:00:00,1\n20240302,11:00:00,2\n", {}, 90_000),
        ("time,half,P\n11:00:00,AM,1\n11:30:00,PM,2\n", {}, 45_000),
        ("12:30 AM,1\n12:30 PM,2\n", {}, 43_200),
        ("31 Jan 2024,1\n2 Feb 2024,2\n", {}, 172_800),
        ("01/03/2024 23:50:00,1\n02/03/2024 00:10:00,2\n", {"date_order": "dmy"}, 1200),
        ("01/03/2024 23:50:00,1\n02/03/2024 00:10:00,2\n", {"date_order": "mdy"}, 30 * 86_400 + 1200),
        ("12/03/2024 23:50,1\n13/03/2024 00:10,2\n", {}, 1200),
        ("2024-03-31T01:30:00+01:00,1\n2024-03-31T03:30:00+02:00,2\n", {}, 3600),
        ("05:30,1\n06:00,2\n", {"clock": "mm:ss"}, 30),
        ("time [mm:ss],P\n05:30,1\n06:00,2\n", {}, 30),
        ("timestamp,P\n202401312300,1\n202402010000,2\n", {}, 3600),
        ("20240131T235930,1\n20240201T000010,2\n", {}, 40),
        ("power,time [s]\n1,0\n2,40\n", {}, 40),
        ("time,0,40\npower,1,2\n", {}, 40),
    ],
)
def test_dates_and_clock_times_count_seconds_from_the_first_row(text, options, seconds, tmp_path):
    assert table_from(tmp_path, text, **options) == [[0, 1], [seconds, 2]]


@pytest.mark.parametrize(
    "text", ["45364.993056,1\n45365.006944,2\n", "date,P\n45364,1\n45365,2\n", "time [hhmm],P\n0850,1\n0900,2\n"]
)
def test_numbers_that_seem_to_be_dates_or_clock_times_are_reported(text, tmp_path):
    with pytest.warns(UserWarning, match="seems to be"):
        table_from(tmp_path, text)


def test_a_table_may_run_along_two_rows(tmp_path):
    assert table_from(tmp_path, "0,10,20,30\n0,5,5,0\n") == [[0, 0], [10, 5], [20, 5], [30, 0]]
