"""Where the files of earlier releases are kept. Never write them again: they stand for those that users hold."""

from tests.support.pages import ROOT

DATA = ROOT / "tests" / "policy" / "data"
