"""Files as people save them, read into checked pages, catalogs and attraction tables."""
