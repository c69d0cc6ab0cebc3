"""``bistable-dl cache``: the size of the cache, and pruning it."""

import argparse
import time


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bistable-dl cache",
        description="Show what the cache of prepared trials holds. With a limit, remove what has "
        "gone unused longest; it is prepared again when needed. Results are not touched.",
    )
    add = parser.add_argument
    add("folder", nargs="?", help="default: $BISTABLE_CACHE, else ~/.cache/bistable-dl")
    add("--max-gb", type=float, metavar="GB", help="prune down to this size")
    add("--unused-days", type=float, metavar="DAYS", help="prune what has gone unused this long")
    add("--force", action="store_true", help="also prune what was used in the last hour")
    add("-n", "--dry-run", action="store_true", help="say what would be removed, and stop")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)

    from bistable_dl._cache import pruning
    from bistable_dl._cache.arrays import resolve_cache, size_text
    from bistable_dl.errors import InputError, check_number

    def size(items: list[pruning.Item]) -> str:
        return size_text(sum(item.n_bytes for item in items))

    gb, days, cache = arguments.max_gb, arguments.unused_days, resolve_cache(arguments.folder)
    check_number("--max-gb", gb, at_least=0, optional=True)
    check_number("--unused-days", days, at_least=0, optional=True)
    prunes = gb is not None or days is not None
    if (arguments.force or arguments.dry_run) and not prunes:
        raise InputError("--force and --dry-run need a limit: --max-gb or --unused-days.")
    if arguments.folder and not cache.is_dir():
        raise InputError(f"{arguments.folder} is not a folder.")

    items = pruning.contents(cache)
    print(f"{cache}: {size(items)}")
    for kind in sorted({item.kind for item in items}):
        own = [item for item in items if item.kind == kind]
        first, last = (time.strftime("%Y-%m-%d", time.localtime(own[i].used)) for i in (0, -1))
        used = first if first == last else f"{first} to {last}"
        print(f"  {kind:<14}{len(own):>7,}{size(own):>12}  last used {used}")
    if prunes:
        limits = (None if gb is None else 1e9 * gb, days)
        chosen = pruning.surplus(items, *limits, in_use=arguments.force)
        for item in () if arguments.dry_run else chosen:
            pruning.remove(item)
        print(f"{'Would remove' if arguments.dry_run else 'Removed'} {size(chosen)}.")
        if spared := list(set(pruning.surplus(items, *limits, in_use=True)) - set(chosen)):
            print(f"Kept {size(spared)} that a running job may need; --force removes that too.")
    return 0
