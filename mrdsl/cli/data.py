"""mrdsl data."""

import argparse

from mrdsl.cli.data_options import add_data_options, data_from
from mrdsl.cli.options import add_common, show, warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="the capture histories")
    parser.add_argument("-o", "--output", metavar="FILE", help="write them as .csv, or as .inp for MARK")
    add_data_options(parser)
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    from mrdsl.data.coding import for_codes, own_codes
    from mrdsl.data.summary import summary, summary_text
    from mrdsl.data.write import write

    data = data_from(args)
    data = for_codes(data, own_codes(data))
    found = summary(data)
    if args.output:
        found["notes"] += write(data, args.output)
    show(args, found, summary_text(found))
    warn(found["notes"])
    return 0
