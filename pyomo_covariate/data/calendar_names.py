"""The names of months and weekdays. They are spelt out, because those in `calendar` change with the locale."""

MONTHS = "January February March April May June July August September October November December"
WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
SHORT_MONTHS = tuple(name[:3] for name in MONTHS.split())
SHORT_WEEKDAYS = tuple(name[:3] for name in WEEKDAYS.split())
