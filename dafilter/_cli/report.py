"""`dafilter report`"""

import argparse

from dafilter._report.report import report


def execute(arguments: argparse.Namespace) -> None:
    report(*arguments.files, out=arguments.out)
    print(f"Wrote {arguments.out}")
