"""report.html in headless Chromium, opened as a file with nothing beside it."""

import base64
import os
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
from recordings import solved_room
from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from simsync_ros.mapping.result import Cloud
from simsync_ros.report.palette import robot_color
from simsync_ros.results.folder import write_results

TEXT = """</script></title><img src=x onerror="document.title='run'"> $scene & 'Büro' <!--"""
FLOOR, CEILING, PATH = (255, 0, 0), (0, 0, 255), (255, 178, 36)
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
    *("--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server", "--window-size=1000,1200"),
)


@pytest.fixture(scope="module")
def browser(unavailable):
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not binary or not driver:
        unavailable("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (*FLAGS, *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def load(browser, folder, *run, **about):
    write_results(folder / "out", *run, **about)
    browser.get((folder / "out/report.html").rename(folder / "alone.html").as_uri())


@pytest.fixture(scope="module")
def page(browser, tmp_path_factory):
    result, cloud, history, truth = solved_room()
    history[2] = (history[2][0], replace(result.certificate, certified=False, suboptimality=0.01))
    result = replace(result, certificate=replace(result.certificate, reason=TEXT))
    folder = tmp_path_factory.mktemp("report")
    load(browser, folder, result, cloud, history, truth, name=TEXT, timings={TEXT: 2.0})
    return browser.current_url


@pytest.fixture
def opened(browser, page):
    browser.get(page)
    yield browser
    assert browser.get_log("browser") == []


def find(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def canvas(browser):
    address = browser.execute_async_script(
        "requestAnimationFrame(() => arguments[0](document.querySelector('canvas').toDataURL()))"
    )
    data = np.frombuffer(base64.b64decode(address.partition(",")[2]), np.uint8)
    return cv2.imdecode(data, cv2.IMREAD_COLOR)[..., ::-1]


def area(pixels, color):
    return int((pixels == color).all(axis=2).sum())


def test_text_stays_text_and_nothing_is_fetched(opened):
    assert (find(opened, "h1").text, opened.title) == (TEXT, f"{TEXT} - simsync")
    assert find(opened, "main").text.count(TEXT) == 2
    assert opened.find_elements(By.TAG_NAME, "img") == []
    assert opened.execute_script("return performance.getEntriesByType('resource')") == []


def test_the_figures_and_both_plots_are_shown(opened):
    assert find(opened, "#verdict").text == "Certified globally optimal"
    assert "1.00 cm" in find(opened, ".tile").text
    assert len(find(opened, "#error-plot .curve").get_attribute("points").split()) == 40
    dots = opened.find_elements(By.CSS_SELECTOR, "#suboptimality-plot circle")
    threshold = find(opened, "#suboptimality-plot .level").rect["y"]
    expected = [index == 2 for index in range(7)]
    assert [dot.get_attribute("class") == "bad" for dot in dots] == expected
    assert [dot.rect["y"] < threshold for dot in dots] == expected


def test_the_view_orbits_zooms_and_resets(opened):
    view, first = find(opened, "canvas"), canvas(opened)
    assert area(first, FLOOR) > 20_000 > 5 * area(first, CEILING)
    ActionChains(opened, 0).drag_and_drop_by_offset(view, 40, -230).perform()
    from_below = canvas(opened)
    assert area(from_below, CEILING) > 5 * area(from_below, FLOOR)
    find(opened, "#reset").click()
    np.testing.assert_array_equal(canvas(opened), first)
    ActionChains(opened, 0).scroll_from_origin(ScrollOrigin.from_element(view), 0, 300).perform()
    assert area(canvas(opened), FLOOR) < 0.7 * area(first, FLOOR)
    before = canvas(opened)
    view.send_keys(Keys.ARROW_LEFT)
    assert (canvas(opened) != before).any()


def test_layers_switch_and_a_plot_points_into_the_view(opened):
    find(opened, "#show-cloud").click()
    lines = canvas(opened)
    assert area(lines, FLOOR) == 0
    assert area(lines, PATH) > 100
    ActionChains(opened, 0).move_to_element(find(opened, "#error-plot")).perform()
    assert 50 < (canvas(opened) != lines).any(axis=2).sum() < 500
    find(opened, "#show-path").click()
    assert area(canvas(opened), PATH) == 0


def test_a_run_without_cloud_history_or_truth_still_shows_its_path(browser, tmp_path):
    empty = Cloud(np.empty((0, 3), np.float32), np.empty((0, 3), np.uint8))
    load(browser, tmp_path, solved_room()[0], empty, [])
    assert area(canvas(browser), PATH) > 100
    assert "no ground truth" in find(browser, "main").text
    assert browser.get_log("browser") == []


def test_each_robot_has_its_own_colour_switch_curve_and_file(browser, tmp_path):
    result, cloud, history, truth = solved_room()
    whole, halves = result.trajectories[0], (np.arange(20), np.arange(20, 40))
    stamps_ns, names = whole.stamps_ns[:20], {3: "gone", 5: "a", 4: "yard/b"}
    parts = {5 - k: replace(whole.take(rows), stamps_ns=stamps_ns) for k, rows in enumerate(halves)}
    truths = {names[5 - k]: replace(truth.take(halves[k]), stamps_ns=stamps_ns) for k in (0, 1)}
    fleet = replace(result, trajectories=parts, keyframe_sessions=np.repeat([5, 4], 4))
    load(browser, tmp_path, fleet, cloud, history, truths, robots=names)
    assert "1.00 cm" in find(browser, ".tile").text
    curves = browser.find_elements(By.CSS_SELECTOR, "#error-plot .curve")
    assert [len(curve.get_attribute("points").split()) for curve in curves] == [20, 20]
    first, second = (tuple(bytes.fromhex(robot_color(number)[1:])) for number in (1, 2))
    assert min(area(canvas(browser), first), area(canvas(browser), second)) > 50
    find(browser, "#show-robot-1").click()
    assert area(canvas(browser), first) > 50 and area(canvas(browser), second) == 0
    assert "yard/b" in find(browser, ".layers").text and browser.get_log("browser") == []

    files = sorted(path.name for path in (tmp_path / "out").glob("trajectory_*"))
    assert files == ["trajectory_a.txt", "trajectory_yard.b.txt"]
    write_results(tmp_path / "out", result, cloud, history)
    assert not list((tmp_path / "out").glob("trajectory_*"))
