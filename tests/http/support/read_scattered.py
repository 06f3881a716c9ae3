"""read_scattered.py FILE EXPECTED COUNT LENGTH: compares every other range, up to 64 at once."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor


def main():
    file, expected = (os.open(path, os.O_RDONLY) for path in sys.argv[1:3])
    count, length = map(int, sys.argv[3:])

    def differs(offset):
        return os.pread(file, length, offset) != os.pread(expected, length, offset)

    with ThreadPoolExecutor(64) as threads:
        if any(threads.map(differs, range(0, 2 * count * length, 2 * length))):
            sys.exit("the file has wrong bytes")


if __name__ == "__main__":
    main()
