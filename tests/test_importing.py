"""Exports of orders, as shops save them."""

import json
import signal
import subprocess
import sys
from datetime import UTC, datetime

import polars as pl
import pytest

import slotwise as sw
from slotwise.logs.orders import read_orders
from slotwise.logs.times import read_times
from tests.servers import eventually
from tests.shops import Clock

MOMENT = datetime(2027, 3, 14, 15, 9, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2027-03-14T15:09:00Z",
            "2027-03-14 16:09:00 +0100",
            "2027/03/14 15:09",
            "20270314150900",
            "202703141509",
        ),
        *("3/14/2027 3:09 PM", "14/03/27 15:09", "14.03.2027 15:09:00", "14-03-2027 15:09"),
        *("14-Mar-27 15:09", "March 14th, 2027 at 3:09 p.m.", "Sun, 14 Mar 2027 15:09:00 GMT"),
        *("2027-03-14 15:09:00 UTC", "46460.63125", str(int(MOMENT)), str(int(MOMENT) * 1000)),
    ],
)
def test_a_time_is_read_however_it_is_written(text):
    seconds, ambiguous = read_times(pl.Series([text, None]))
    assert (seconds.to_list(), ambiguous) == ([MOMENT, None], None)


def test_a_date_that_could_be_either_is_refused_unless_the_caller_tells():
    rows = [{"order_id": 1, "time": "01/02/2027", "item": "mug"}]
    with pytest.raises(sw.InputError, match=r"row 1.*'01/02/2027' may have the day or the month"):
        read_orders(rows)
    january, february = (read_orders(rows, day_first)["time"][0] for day_first in (False, True))
    assert february - january == 30 * 86_400


SHOPIFY = """Name,Email,Financial Status,Total,Created at,Lineitem quantity,Lineitem name,Lineitem price,Lineitem sku,Refunded Amount,Lineitem discount
#1,a@example.com,partially_refunded,31.00,{time},2,Mug,12.00,mug,7.00,0.00
#1,a@example.com,,,{time},1,Gift note,5.00,,,1.00
#2,a@example.com,refunded,30.00,{time},1,Pot,30.00,pot,30.00,0.00
#2,a@example.com,,,{time},1,Tea,4.00,tea,,0.00
"""  # noqa: E501
RETAIL = """InvoiceNo;StockCode;Quantity;InvoiceDate;UnitPrice;CustomerID
1;mug;1;{time};12,00;17.0
1;mug;2;{time};12,00;17.0
2;pot;1;{time};30,00;
C3;mug;-1;{later};12,00;17.0
C3;tea;-5;{later};4,00;17.0
;;;;54,00;
"""
MAGENTO = """increment_id,created_at,customer_id,parent_item_id,sku,qty_ordered,price,discount_amount,amount_refunded
1,{time},17,,mug,2,12,4,5
1,{time},17,81,mug,2,0,0,0
"""  # noqa: E501
DISCOUNTED = """Name,Email,Discount Amount,Created at,Lineitem quantity,Lineitem price,Lineitem sku
#1,17,21,{time},1,12,mug
#1,17,,{time},1,30,pot
"""
BY_LINE = """order_id,order_date,customer_id,sku,item_total,status
1,{time},17,mug,12,completed
1,{time},17,mug,12,cancelled
2,{time},0,pot,30,completed
"""
ORDER_TOTALS = """order,date,sku,qty,total,customer
1,{time},mug,2,36,17
1,{time},wrap,1,36,17
"""


@pytest.mark.parametrize(
    ("content", "visitor", "credited"),
    [
        *((SHOPIFY, "a@example.com", 18.0), (RETAIL, "17", 24.0), (ORDER_TOTALS, "17", 24.0)),
        *((MAGENTO, "17", 15.0), (DISCOUNTED, "17", 21.0), (BY_LINE, "17", 12.0)),
    ],
    ids=["shopify", "retail", "totals", "magento", "discounted", "by line"],
)
def test_an_export_is_matched_by_its_times_and_counts_once(
    content, visitor, credited, tmp_path, store, cli
):
    clock, path = Clock(), tmp_path / "orders.csv"
    shop = sw.Ranker({"tea": 4, "mug": 12, "pot": 30}, 3, wait=600, store=store, clock=clock)
    shop.decide(visitor=visitor)
    time, later = (datetime.fromtimestamp(clock.now + s, UTC) for s in (60, 86_400))
    path.write_text(content.format(time=time, later=later))
    clock.now += 2 * 86_400
    shop.stats()
    first = json.loads(cli("orders", path, "--store", store, "--json")[1])
    assert shop.stats()["revenue"] == pytest.approx(credited)
    before, again = shop.stats(), shop.import_orders(path)
    assert (again["duplicates"], again["refunds"]) == (first["orders"], 0)
    assert shop.stats() == before


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"time": "soon"}, "row 2, column 'time': 'soon' is not a time"),
        ({"time": "inf"}, "is not a time"),
        ({"order_id": None}, "row 2, column 'order_id': the cell is missing"),
        ({"price": "free"}, "'free' is not a number"),
        ({"price": 1e13}, "past the limit"),
        ({"order_id": "5.3E+11"}, "lost digits"),
    ],
)
def test_a_fault_is_named_before_anything_is_stored(row, cause):
    shop, good = sw.Ranker({}, 1), {"order_id": 1, "time": "2027-03-01", "item": "a", "price": 2}
    with pytest.raises(sw.InputError, match=cause):
        shop.import_orders([good, good | row, good])
    assert shop.stats()["shop_lift"] is None


@pytest.mark.slow
def test_a_real_shops_year_imports_as_it_is(real_data, tmp_path):
    shop, path = sw.Ranker({}, 1, store=tmp_path / "shop.db"), real_data("online_retail.csv.gz")
    first, again = shop.import_orders(path), shop.import_orders(path)
    assert first["orders"] == again["duplicates"] == 25_900
    assert first["refunds"] > 3_800
    assert first["without_visitor"] == shop.stats()["shop_lift"]["orders_without_visitor"]


@pytest.mark.slow
def test_an_import_that_is_killed_can_be_run_again_and_decisions_go_on(tmp_path):
    clock, store, path = Clock(), tmp_path / "shop.db", tmp_path / "orders.csv"
    shop = sw.Ranker({"mug": 12}, 1, wait=600, store=store, clock=clock)
    for visitor in range(300):
        shop.decide(visitor=visitor)
    orders = pl.select(order_id=pl.int_range(30_000), time=clock.now + 5, item=pl.lit("mug"))
    orders.with_columns(visitor=pl.col("order_id") % 3_000, revenue=1).write_csv(path)
    command = [sys.executable, "-m", "slotwise", "orders", path, "--store", store]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as importing:
        eventually(lambda: shop.decide() and shop.stats()["purchases"])
        importing.kill()
    assert importing.returncode == -signal.SIGKILL
    assert 0 < shop.import_orders(path)["duplicates"] < 30_000
    clock.now += 601
    assert shop.stats()["revenue"] == 3_000


@pytest.mark.parametrize("form", ["%y-%m-%d %R", "%y-%m-%dT%R", "%d-%m-%y %R", "%m-%d-%y"])
def test_a_year_of_two_digits_may_come_first_or_last(form):
    days = pl.Series([MOMENT // 86_400 * 86_400 + 86_400 * day for day in range(20)]).cast(pl.Int64)
    assert read_times(pl.from_epoch(days).dt.strftime(form)).seconds.to_list() == days.to_list()


@pytest.mark.parametrize(
    ("cells", "years"),
    [
        (["31-12-23", "31-12-24"], {2023, 2024}),
        ([f"{day}-04-24" for day in range(20, 32)], {2024, None}),
    ],
)
def test_few_days_or_an_impossible_one_do_not_put_the_year_first(cells, years):
    assert set(pl.from_epoch(read_times(pl.Series(cells)).seconds.cast(int)).dt.year()) == years
