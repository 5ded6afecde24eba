"""A file as people save it reads as a clean one does; a wrong one is refused by name."""

import gzip
import io
import re
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter

import slotwise as sw
from slotwise.logs.attractions import read_attractions
from slotwise.logs.decoding import Decoder
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import read_pages
from slotwise.logs.products import read_catalog

CLEAN = """page,item,position,chosen,price
1,007,1,0,1250.50
1,7,2,1,8.25
2,café,1,1,19.99
2,007,2,0,1250.50
3,7,1,0,8.25
3,café,2,0,19.99
"""
HEADER, *LINES = CLEAN.splitlines()
FRAME = pl.read_csv(CLEAN.encode(), schema_overrides={"item": pl.String})


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("folder/log.csv", data)
        archive.writestr("__MACOSX/._log.csv", "junk")
    return buffer.getvalue()


def workbook():
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        book.add_worksheet("Notes").write(0, 0, "Exported on Monday")
        sheet = book.add_worksheet("Log")
        sheet.write(0, 0, "Carousel impressions")
        for number, row in enumerate([FRAME.columns, *FRAME.rows()], 2):
            sheet.write_row(number, 0, row)
    return buffer.getvalue()


def parquet():
    buffer = io.BytesIO()
    FRAME.write_parquet(buffer)
    return buffer.getvalue()


def changed(**columns):
    return FRAME.with_columns(**columns).write_csv()


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "currency": re.sub(r"([\d.]+)\n", r'"$\1"\n', CLEAN).replace("1250", "1,250"),
    "title": "Impressions, March\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n2,", "\n\n,,,,\n2,") + "\n\n",
    "joined files": "\n".join([HEADER, *LINES[:2], HEADER, *LINES[2:]]),
    "index column": FRAME.with_row_index("").write_csv(),
    "header case": CLEAN.replace(HEADER, " Page ID,ITEM , Position,Clicked,Price (USD)"),
    "spaces": CLEAN.replace(",", " , "),
    "all quoted": FRAME.write_csv(quote_style="always"),
    "inch marks": CLEAN.replace("\n", ',a 5" nail\n'),
    "words": changed(chosen=pl.col("chosen").replace_strict({0: "No", 1: "TRUE"})),
    "only choices marked": changed(chosen=pl.col("chosen").replace_strict({0: "NULL", 1: "yes"})),
    "from zero": changed(position=pl.col("position") - 1.0),
    "unsorted": FRAME.reverse().write_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "parquet": parquet(),
    "json lines": FRAME.write_ndjson(),
    "python's NaN": FRAME.write_ndjson().replace("}", ',"rating":NaN}'),
    "nested json": FRAME.select(pl.exclude("item"), product=pl.struct(id="item")).write_ndjson(),
    "rows in quotes": "".join(f'"{line},""a, b"""\n' for line in CLEAN.splitlines()),
    "json": FRAME.write_json(),
    "xlsx": workbook(),
}


def check_is_clean(source):
    pages = read_pages(source, LogOptions())
    assert pages.items == ["007", "7", "café"]
    assert pages.positions == [1, 2]
    assert pages.starts.tolist() == [0, 2, 4, 6]
    assert pages.item.tolist() == [0, 1, 2, 0, 1, 2]
    assert pages.chosen.tolist() == [0, 1, 1, 0, 0, 0]
    assert pages.item_prices.tolist() == [1250.5, 8.25, 19.99]


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(form, saved):
    check_is_clean(saved(SAVED[form]))


@pytest.mark.parametrize(
    "convert",
    [pl.DataFrame.lazy, pl.DataFrame.to_pandas, pl.DataFrame.to_arrow, pl.DataFrame.to_dicts],
)
def test_tables_in_memory(convert):
    check_is_clean(convert(FRAME))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("size", [16, 50])
def test_blocks_end_only_where_rows_do(encoding, size):
    text = 'id,note\n1,"two\nlines, é"\n' * 30
    blocks = [
        block.decode() for block in Decoder("f").blocks(io.BytesIO(text.encode(encoding)), size)
    ]
    assert "".join(blocks) == text
    assert len(blocks) > 5
    assert all(block.endswith("\n") and block.count('"') % 2 == 0 for block in blocks)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("8.25", "cheap", 1), "row 3, column 'price': 'cheap' is not a number"),
        ("Title\n\n" + CLEAN.replace("\n3,7,1,0", "\n\n3,7,1,maybe"), "row 9, column 'chosen'"),
        (CLEAN.replace("1,7,2,1", "1,7,2,4"), "row 3, column 'chosen': 4 is not 0 or 1"),
        (CLEAN.replace("1,7,2,", "1,7,-2,"), "row 3, column 'position'"),
        (CLEAN.replace("8.25", "inf", 1), "row 3, column 'price'.*finite"),
        (CLEAN.replace("8.25", '"8,25"', 1), "row 3.*decimal comma"),
        (CLEAN.replace("8.25", "€8").replace("19.99", "$19"), "row 4.*another currency"),
        (CLEAN.replace("1250", "1,250", 1), "row 2: there are more cells"),
        ("item;chosen;price\na;1;1.250\nb;0;900\n", "row 2.*decimal mark or a thousands"),
        ("item,chosen,price\na,1,400\nb,0,1.120\n", "row 3.*decimal mark or a thousands"),
        ("item,chosen,position\na,1,\nb,0,\n", "the position, is empty"),
        (CLEAN.replace("chosen", "what"), "no chosen column. Its columns: page, item"),
        (CLEAN.replace("price", "item"), "2 columns named 'item'"),
        (CLEAN.encode() + b"4,caf\xe9,1,0,1\n", "mixes text encodings"),
        ('{"item": 1}\n{"item": \n', "row 2: this is not valid JSON"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(128)), "binary|no item column"),
        (CLEAN.replace("café", "x" * 257), "row 4, column 'item'.*at most 256"),
        (HEADER, "has no rows"),
        ("", "is empty"),
    ],
)
def test_a_wrong_file_is_refused_with_its_place_and_cause(content, message, saved):
    with pytest.raises(sw.InputError, match=message) as error:
        read_pages(saved(content), LogOptions())
    assert "file" in str(error.value)


def test_faults_are_counted_and_none_is_dropped_silently(saved):
    usual = "".join(f"{page},a,1,0,10\n" for page in range(10, 40))
    faults = "1,7,2,1,8.25\n3,x,2,0,0\n4,y,1,1,-3\n4,a,2,1,19700000\n5,NULL,1,0,1\n6,a,1"
    findings = read_pages(saved(CLEAN + usual + faults), LogOptions()).findings
    assert {kind: count for kind, count in findings.counts.items() if count} == {
        "duplicate_rows": 1,
        "shared_positions": 1,
        "bad_prices": 2,
        "absurd_prices": 3,
        "incomplete_rows": 2,
        "pages_with_several_choices": 1,
    }
    assert len(findings.notes) == 5


@pytest.mark.parametrize(
    ("where", "rows"),
    [({"item": "007"}, 2), ({"item": 7}, 2), ({"Chosen": False}, 4), ({"page": [1, "3.0"]}, 4)],
)
def test_where(where, rows, saved):
    for source in (saved(CLEAN), FRAME):
        assert len(read_pages(source, LogOptions(where=where)).item) == rows


def test_a_file_past_a_limit_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(101 << 30)  # sparse, so it takes no space
    with pytest.raises(sw.InputError, match="limit of 100 GiB"):
        sw.fit(tmp_path / "huge")


def test_catalogs_and_attraction_tables_use_the_same_reader(saved):
    catalog = "Shop\nSKU;Price;Category;Slots;Stars\n007;1.250,50 €;tea;0 2;4,5\n7;8 €;NA;;\n"
    assert read_catalog(saved(catalog.encode("utf-16")), ["stars"]) == [
        {
            "item": "007",
            "price": 1250.5,
            "category": "tea",
            "slots": [0, 2],
            "features": {"stars": 4.5},
        },
        {"item": "7", "price": 8.0, "category": None, "slots": None, "features": {"stars": None}},
    ]
    wide = read_attractions(saved("item;price;Slot 1;Slot 2\na;2;0,5;0,25\nb;3;0,1;0\n"))
    long = read_attractions(
        saved("item,price,position,attraction\nb,3,0,.1\na,2,0,.5\na,2,1,.25\n")
    )
    for market in (wide, long):
        np.testing.assert_array_equal(market.attraction, [[0.5, 0.25], [0.1, 0]])
        assert (market.products, market.positions) == (["a", "b"], [1, 2])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1\na,2", "row 3.*'a' is listed twice"),
        ("a,-1", "negative"),
        ("a,", "missing"),
        ("x" * 300 + ",1", "at most 256"),
    ],
)
def test_a_wrong_catalog_is_refused(rows, message, saved):
    with pytest.raises(sw.InputError, match=message):
        read_catalog(saved("item,price\n" + rows))


def test_a_file_of_many_blocks_reads_as_one(saved, monkeypatch):
    """Plain blocks take quicker paths, and the odd cells come only near the end."""
    rows = "".join(f"{page},{page % 7},1,{page % 2},{page % 5 + 1}.5\n" for page in range(4, 400))
    path = saved(f"{HEADER}\n{rows}400,007,1,yes,$9\n401,NULL,1,0,2\n")
    whole = read_pages(path, LogOptions())
    monkeypatch.setattr(Decoder.blocks, "__defaults__", (500,))
    parts = read_pages(path, LogOptions())
    assert (parts.items, parts.findings) == (whole.items, whole.findings)
    assert {"007", "0"} < set(parts.items)
    for name in ("item", "chosen", "price"):
        np.testing.assert_array_equal(getattr(parts, name), getattr(whole, name))
    with pytest.raises(sw.InputError, match="row 398, column 'price'"):
        read_pages(saved(f"{HEADER}\n{rows}400,7,1,1,free\n"), LogOptions())


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        (np.array(["2024-01-02", "2024-01-03"], "datetime64[us]"), "2024-01-02"),
        (np.array([4.6, 4.7], np.float32), 4.6),
        (np.array([2**60, 2**60 + 1]), 2**60),
        (np.array(["NA", "EU"]), "NA"),
        (np.array(["X", "Y"]), "X"),
    ],
)
def test_where_compares_in_the_columns_own_type(values, wanted):
    frame = FRAME.with_columns(extra=pl.Series(values.repeat(3)))
    for source in (frame, frame.to_pandas()):
        assert len(read_pages(source, LogOptions(where={"extra": wanted})).item) == 3


def test_a_catalogs_code_page_and_row_of_totals_are_noted(saved):
    with pytest.warns(sw.SlotwiseWarning) as notes:
        catalog = read_catalog(
            saved("item,price\nЧайник,30\nКружка,12\nTotal,42\n".encode("cp1251"))
        )
    assert [product["item"] for product in catalog] == ["Чайник", "Кружка"]
    assert len(notes) == 2


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("파란 머그컵", "cp949"), ("蓝色陶瓷杯子", "gbk"), ("青いマグカップ", "cp932")],
)
def test_an_eastern_encoding_is_guessed_with_a_note_or_can_be_given(name, encoding, saved):
    for text in (CLEAN, FRAME.write_ndjson()):
        path = saved(text.replace("café", name).encode(encoding))
        guessed, given = (
            read_pages(path, LogOptions()),
            read_pages(path, LogOptions(encoding=encoding)),
        )
        assert guessed.items == given.items == ["007", "7", name]
        assert "give its encoding" in guessed.findings.notes[0]
        assert given.findings.notes == []
    with pytest.raises(sw.InputError, match="Unknown encoding 'klingon'"):
        read_pages(path, LogOptions(encoding="klingon"))


def test_ids_that_differ_only_in_their_kind_of_space_are_one(saved):
    text = CLEAN.replace("café", "a\u00a0mug", 1).replace("café", "a mug")
    pages = read_pages(saved(text), LogOptions())
    assert pages.items == ["007", "7", "a mug"]
    assert "'a\\xa0mug'" in pages.findings.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "g:id,g:price,g:sale_price,g:availability\nA,9 EUR,,in stock\nB,7 EUR,5 EUR,out of stock",
        "sku,price,special_price,special_to_date,is_in_stock\nA,9,1,2001-01-31,1\nB,7,5,,0",
        "Type,SKU,Regular price,Sale price,Date sale price ends,In stock?\n"
        "simple,A,9,1,31/1/2001 23:59,1\nsimple,B,7,5,,0",
        "Handle,Variant SKU,Variant Price,Variant Inventory Qty\na,A,8,0\na,A,9,2\nb,B,5,0",
        "```csv\nsku,price,stock\nA,9,1\nB,5,0\n```",
    ],
)
def test_sales_and_stock_as_other_exports_give_them(text, saved):
    found = [(p["item"], p["price"], p.get("in_stock")) for p in read_catalog(saved(text))]
    assert found == [("A", 9, None), ("B", 5, False)]


def test_a_sales_unreadable_date_and_mixed_currencies_are_noted(saved):
    with pytest.warns(sw.SlotwiseWarning, match="'soon' cannot be read"):
        read_catalog(saved("sku,price,sale_price,sale_end\nA,9,5,soon"))
    mixed = FRAME.with_columns(currency=pl.Series(["EUR", "JPY"] * 3))
    assert "EUR, JPY" in read_pages(mixed, LogOptions()).findings.notes[0]
    assert not read_pages(mixed, LogOptions(where={"currency": "JPY"})).findings.notes


def test_a_row_of_totals_is_no_product_in_a_long_table_of_attractions(saved):
    rows = "item,price,position,attraction\na,2,1,0.2\na,2,2,0.1\nb,3,1,0.4\nTotal,7,4,0.7"
    with pytest.warns(sw.SlotwiseWarning, match="Row 5 holds totals"):
        assert list(read_attractions(saved(rows)).products) == ["a", "b"]
