"""A catalog reads as what the shop would sell today, and a table's unused columns do no harm."""

import io
import json
import uuid
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

import slotwise as sw
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import read_pages
from slotwise.logs.products import read_catalog
from tests.shops import Clock
from tests.test_reading import FRAME, check_is_clean

MAGENTO = "sku,store_view_code,product_online,visibility,price,special_price,"
MAGENTO += "special_price_to_date,configurable_variations\n"
VARIANT = {"inventory_management": "shopify", "inventory_policy": "deny", "inventory_quantity": 3}


def edges(*nodes):
    return {"edges": [{"cursor": "x", "node": node} for node in nodes]}


EXPORTS = {  # each sells A for 9, and B for 5, and nothing else
    "flags": "sku,price,is_active,discontinued\nA,9,yes,0\nB,5,TRUE,\nC,1,no,0\nD,1,yes,1",
    "statuses": "sku,price,status\nA,9,Active\nB,5,new\nC,1,Draft\nD,,archived\nA,2,draft",
    "a year is no flag": "sku,price,published\nA,9,1999\nB,5,2020",
    "untracked stock": "sku,price,stock,manage_stock,backorders\n"
    "A,9,0,false,no\nB,5,0,true,notify\nC,1,0,true,no",
    "a sale of 0 is none": "sku,price,regular_price,sale_price\nA,9,9,0\nB,7,7,5",
    "so is a special price of 0": "sku,price,special_price,status,qty\nA,9,0,0,0\nB,7,5,0,0",
    "other words": "sku,price,promo_price,promo_ends_at,state,deleted_at\n"
    "A,9,1,2020-01-01,live,\nB,7,5,,live,\nC,1,,,Out of stock,\nD,1,,,live,2020-01-01",
    "stock on hand": "sku,price,Quantity on hand,for_sale\nA,9,1,Y\nB,5,,Y\nC,1,0,Y\nD,1,1,N",
    "a sale that is switched off": "SKU,Price,Sale Price,On Sale\nA,9,1,No\nB,7,5,Yes",
    "a sale that expires": "sku,price,sale_price,sale_expires\nA,9,1,2020-01-31\nB,7,5,2098-01-31",
    "wix": "handleId,sku,price,discountMode,discountValue\na,A,12,PERCENT,25\nb,B,7,AMOUNT,2",
    "shopify's ajax api": [
        {"handle": sku, "price": at, "price_min": at, "variants": [{"sku": sku, "price": at}]}
        for sku, at in (("A", 900), ("B", 500))
    ],
    "shopify's storefront api": [
        {"handle": sku, "price_min": 1, "variants": [{"sku": sku, "price": {"amount": at}}]}
        for sku, at in (("A", "9.0"), ("B", "5.0"))
    ],
    "stock that is spoken for": "sku,price,stock,available_qty\nA,9,1,1\nB,5,2,1\nC,1,3,0",
    "stock in pieces": "sku,price,stock_units,qty\nA,9,pcs,1\nB,5,pcs,1\nC,1,pcs,0",
    "a switch and no date": "sku,price,sale_price,on_sale,sale_start\nA,9,1,,\nB,7,5,x,",
    "stock in magento's api": [
        {"sku": sku, "price": at, "extension_attributes": {"stock_item": stock}}
        for sku, at in (("A", 9), ("B", 5), ("C", 1))
        for stock in [{"is_in_stock": sku == "A", "manage_stock": sku != "B"}]
    ],
    "beside a longer list": {
        "facets": [{"name": "red", "hits": 1}] * 3,
        "hits": [{"sku": "A", "price": 9}, {"sku": "B", "price": 5}],
    },
    "days first": "sku,price,sale_price,sale_start,sale_end\nA,9,1,01/02/2099,\nB,7,5,,31 Dec 2098",
    "magento": MAGENTO
    + """x,,1,Not Visible Individually,12,9,12/31/49,
y,,2,Not Visible Individually,3,,,
A,,1,"Catalog, Search",,,,"sku=x,size=S|sku=y,size=L"
B,,1,Catalog,5,1,1/31/20,
B,de,,,4,,,
C,,2,Search,1,,,""",
    "magento's api": {
        "items": [
            {
                "id": 1,
                "sku": sku,
                "price": price,
                "status": status,
                "visibility": shown,
                "type_id": "simple",
                "custom_attributes": [{"attribute_code": "special_price", "value": "9"}],
            }
            for sku, price, status, shown in (
                ("A", 12, 1, 4),
                ("B", 5, 1, 2),
                ("C", 1, 2, 4),
                ("D", 1, 1, 1),
            )
        ],
        "total_count": 4,
    },
    "woocommerce in french": "ID;Type;UGS;Publié;Visibilité dans le catalogue;"
    "Tarif promo;Tarif régulier;Parent\n"
    "1;simple;A;1;visible;9,00;12,00;\n2;variable;P;1;visible;;;\n3;variation;B;1;visible;;5,00;id:2\n"
    "4;variable;Q;2;visible;;;\n5;variation;C;1;visible;;1,00;Q\n6;variable;R;1;hidden;;;\n7;variation;D;1;;;1,00;R",
    "woocommerce's store api": [
        {
            "id": 1,
            "sku": sku,
            "is_purchasable": can,
            "prices": {"price": price, "currency_minor_unit": 3},
        }
        for sku, price, can in (("A", "9000", True), ("B", "5000", True), ("C", "1", False))
    ],
    "shopify's api": {
        "products": [
            {
                "handle": "a",
                "status": "active",
                "published_at": "2020",
                "variants": [
                    VARIANT | {"sku": "A", "price": "9"},
                    VARIANT | {"sku": "C", "price": "1", "inventory_quantity": 0},
                ],
            },
            {
                "handle": "B",
                "status": "active",
                "published_at": "2020",
                "variants": [{"sku": "", "price": "5", "inventory_quantity": 0}],
            },
            {
                "handle": "d",
                "status": "active",
                "published_at": None,
                "variants": [VARIANT | {"sku": "D", "price": "1"}],
            },
        ]
    },
    "shopify's graphql": {
        "data": {
            "products": edges(
                *(
                    {"status": status, "variants": edges({"sku": sku, "price": price})}
                    for sku, price, status in (
                        ("A", 9, "ACTIVE"),
                        ("B", 5, "ACTIVE"),
                        ("C", 1, "UNLISTED"),
                    )
                )
            )
        }
    },
    "bigcommerce": "Item,ID,SKU,Price,Sale Price,Inventory Tracking,Current Stock,Is Visible\n"
    "Product,1,A,12,9,none,0,TRUE\nImage,7,,,,,,\nProduct,2,B,5,0,product,2,TRUE\nProduct,3,C,1,0,product,0,TRUE",
    "prestashop": "ID;Active (0/1);Price tax excluded;Unit price;"
    "Discount amount;Discount percent;Discount to (yyyy-mm-dd)\n"
    "A;1;10;99;;10;2098-01-01\nB;1;5;99;1;;2020-01-01\nC;0;1;99;;;",
    "more words for gone, and bare dates": "sku,price,sale_price,end_date,status\n"
    "A,9,1,2001-01-01,\nB,7,5,2098-01-01,\nC,1,,,unavailable\nD,1,,,not_active\nE,1,,,Retired",
    "prices by id": {"A": 9, "B": "5.00"},
    "products by id": {"A": {"price": 9}, "B": {"price": 5}},
}


@pytest.mark.parametrize("export", EXPORTS)
def test_what_the_shop_would_sell_today(export, saved):
    content = EXPORTS[export]
    for text in (
        [content]
        if isinstance(content, str)
        else [json.dumps(content, indent=i) for i in (None, 2)]
    ):
        found = {p["item"]: p["price"] for p in read_catalog(saved(text)) if "in_stock" not in p}
        assert found == {"A": 9, "B": 5}


def test_a_variants_sale_finds_its_parent_and_an_apis_categories_have_names(saved):
    assert [p.get("parent") for p in read_catalog(saved(EXPORTS["magento"]))][:3] == [
        "A",
        "A",
        None,
    ]
    listed = [{"sku": "", "id": 7, "price": "9", "categories": [{"id": 3, "name": "Tea, loose"}]}]
    (product,) = read_catalog(saved(json.dumps(listed)))
    assert (product["item"], product["category"]) == ("7", "Tea, loose")


def test_a_date_that_decides_a_price_either_way_is_noted(saved, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1_804_000_000.0)  # 2 March 2027
    with pytest.warns(sw.SlotwiseWarning, match="month first"):
        read_catalog(saved("sku,price,sale_price,sale_end\nA,9,5,01/04/2027"))


def test_a_status_that_is_not_known_is_named(saved):
    with pytest.warns(sw.SlotwiseWarning, match="taken to mean on sale: Entwurf"):
        read_catalog(saved("sku,price,status\nA,9,aktiv\nB,5,Entwurf\nC,1,"))


def test_an_option_names_the_id_and_the_price(saved):
    path = saved("Nr,Netto,Brutto\nA,5,6\nB,10,12")
    with pytest.raises(sw.InputError, match="--item-column"):
        sw.Ranker(path, 2)
    shop = sw.Ranker(path, 2, item_column="nr", price_column="Brutto")
    shop.update({"B": 20})
    assert {p["item"]: p["price"] for p in shop.estimates()["products"]} == {"A": 6, "B": 20}
    with pytest.raises(sw.InputError, match="Did you mean 'Brutto'"):
        sw.Ranker(path, 2, item_column="nr", price_column="Bruto")


def test_an_id_is_trimmed_wherever_it_comes():
    clock, rules = Clock(), [{"items": ["d "], "hide": True}]
    catalog = {"a ": 1, " b": 2, "c": 3, "d": 4}
    shop = sw.Ranker(catalog, 3, baseline=["c ", "b "], wait=9, risk=0, rules=rules, clock=clock)
    shop.update([{"item": "a\t", "price": 5}])
    assert shop.decide().items == ["c", "b", "a"]
    listed = {"item": ["new ", "b ", "c ", "d"], "price": [1, 2, 3, 4]}
    page = shop.decide(candidates=listed, pin={"a ": 0}, exclude=["c  "], visitor="u")
    assert (page.items, page.notes) == (["a", "new", "b"], [])
    assert shop.track(page.id, "click", " a") == shop.record(shop.decide().id, "b ") == "recorded"
    assert shop.order("7", [{"item": "new  "}], visitor="u") == ["recorded"]
    shop.retire("c ")
    assert shop.stats()["products"] == 3


def test_long_ids_stay_apart_beside_a_missing_one():
    ids = pd.array([2**60, 2**60 + 1, None, 2**60 + 1], "Int64")
    log = pd.DataFrame({"page_id": [1, 1, 2, 2], "item": ids, "clicked": [1, 0, 0, 1]})
    assert read_pages(log, LogOptions()).items == [str(2**60), str(2**60 + 1)]
    with pytest.raises(sw.InputError, match=r"row 1, column 'item'.*lost digits"):
        read_pages(log.astype({"item": float}), LogOptions())


def test_parquets_odd_types(tmp_path):
    table, ids = FRAME.to_arrow(), [uuid.UUID(int=2**127 + n % 3) for n in range(6)]
    odd = {"timestamp": pa.timestamp("us", "+05:30"), "user": pa.duration("s")}
    for name, kind in odd.items():
        table = table.append_column(name, pa.array([0] * 6, kind))
    pq.write_table(table, path := tmp_path / "log.parquet")
    for source in (path, table, table.to_pandas()):
        check_is_clean(source)
    pq.write_table(table.set_column(1, "item", pa.array([i.bytes for i in ids], pa.uuid())), path)
    assert read_pages(path, LogOptions()).items == sorted(set(map(str, ids)))


def test_a_workbooks_errors_and_hidden_sheets_are_passed_over(saved):
    with xlsxwriter.Workbook(written := io.BytesIO()) as book:
        hidden, sheet = book.add_worksheet(), book.add_worksheet()
        hidden.write_row(0, 0, [*FRAME.columns, "category", "visitor"])
        for number, row in enumerate([FRAME.columns, *FRAME.rows()]):
            sheet.write_row(number, 0, row)
        sheet.write_formula(2, 5, "=1", None, "#N/A")
        sheet.activate()
        hidden.hide()
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(spilt := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"#N/A", b"#SPILL!"))
    check_is_clean(saved(spilt.getvalue()))


def test_a_variant_of_bigcommerce_has_its_own_price_and_stock(saved):
    header = "Item,ID,SKU,Price,Sale Price,Inventory Tracking,Current Stock,Is Visible\n"
    rows = "Product,1,A,20,0,variant,0,TRUE\nVariant,2,A-S,0,,,3,\nVariant,3,A-L,35,,,1,\n"
    shop = sw.Ranker(saved(header + rows + "Variant,4,A-XL,40,,,0,"), 4)
    page = shop.decide(candidates=["A", "A-S", "A-L", "A-XL"])
    shop.record(page.id, "A-L")
    assert (set(page.items), shop.stats()["revenue"]) == ({"A", "A-S", "A-L", None}, 35)
