"""What the studies and benchmarks share: a command line, and Markdown tables."""

import argparse


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows the form")
    return parser


def is_quick(description):
    return command_line(description).parse_args().quick


def print_table(header, rows):
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
