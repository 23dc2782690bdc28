import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from recordings import files_limited_to

from simsync_ros.mapping.state.paging import Cache, Page


def value(number):
    return np.full(12_500, float(number))  # 0.1 MB


def test_pages_come_back_to_any_thread_and_memory_stays_within_the_size():
    cache = Cache(1)
    pages = [cache.manage(Page(value(number))) for number in range(60)]
    order = np.random.default_rng(0).integers(60, size=400).tolist()
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(lambda number: pages[number].get()[-1], order))
    assert found == order
    assert 0.8e6 < cache.bytes_held <= 1e6


def test_a_page_in_use_is_read_once_while_others_pass_through():
    cache, reads = Cache(1), []
    page = cache.manage(Page(read=lambda: reads.append(1) or value(7)))
    others = []
    for number in range(50):
        assert page.get()[0] == 7
        others.append(cache.manage(Page(value(number))))
    assert len(reads) <= 2


def test_a_page_outlasts_the_record_that_it_was_read_from():
    cache, file = Cache(1), {"record": value(3)}
    page = cache.manage(Page(read=lambda: file["record"]))
    page.read_by(None)
    file.clear()
    others = [cache.manage(Page(value(number))) for number in range(40)]
    assert (page.get()[0], others[0].get()[0]) == (3, 0)


def test_pages_that_nobody_holds_make_room():
    cache = Cache(100)
    for number in range(50):
        cache.manage(Page(value(number)))
    gc.collect()
    assert cache.bytes_held < 0.25e6


def test_nothing_is_lost_when_the_temporary_file_has_no_room():
    cache = Cache(1)
    with files_limited_to(300_000):
        pages = [cache.manage(Page(value(number))) for number in range(80)]
        assert [page.get()[0] for page in pages] == list(range(80))
