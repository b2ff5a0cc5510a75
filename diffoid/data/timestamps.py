"""Dates and times as people write them."""

DATE_ORDERS = ("dmy", "mdy", "ymd")
