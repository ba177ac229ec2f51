"""Time to a given accuracy, beside the peers. Writes error_against_time.png here."""

import warnings

from examples.benchmarks import peers, targets
from examples.tables import is_quick, print_table

if __name__ == "__main__":
    quick = is_quick(__doc__)
    warnings.simplefilter("ignore")
    points = {}
    print_table(peers.HEADER, peers.table_rows(quick, points))
    peers.plot("error_against_time.png", points)
    print_table(targets.HEADER, targets.table_rows(quick))
