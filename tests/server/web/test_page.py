"""The page in headless Chromium, against a real server. Screenshots stay in `tmp_path`."""

import re
import tomllib
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from sfilter.files.history import history_lines
from sfilter.plots.notation import number
from sfilter.server.embedded import embedded_server
from sfilter.server.settings import Address
from sfilter.server.web import download, feed, listing
from sfilter_api.values import Departure, Observation, StopReason
from sfilter_client import Client
from tests.support.certificates import Authority
from tests.support.drifting import STEADY, drifting, follow
from tests.support.laws import LABELLED, labelled_outcome
from tests.support.posteriors import RGE, RGE_MODES, GaussianModes, estimates_with
from tests.support.service import RABI, run
from tests.support.subjects import calibrated, spoil
from tests.support.web import HeldSessions, web_server

MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script> &amp; \"'</td> $x^2$ {{7*7}}"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]

expect.set_options(timeout=60_000)


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """Here the page's thread may be the one that compiles a kernel, which would spend its share."""
    monkeypatch.setattr(feed, "CPU_SHARE", 1.0)


@pytest.fixture(scope="module")
def window(program):
    """One for all the tests, as it costs five times as much as a tab."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        # The browser does not know the tests' certificate authority.
        window = browser.new_context(
            viewport={"width": 1280, "height": 800}, ignore_https_errors=True
        )
        window.new_page()  # it would close with its last tab
        yield window
        browser.close()


@pytest.fixture
def page(window, tmp_path):
    """Fails the test on a script error, a dialog, a breach of policy or a request elsewhere."""
    page = window.new_page()
    trouble, page.requested = [], []
    page.on("pageerror", trouble.append)
    page.on("dialog", lambda dialog: trouble.append(dialog.message) or dialog.dismiss())
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda request: page.requested.append(request.url))
    yield page
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    page.close()
    assert [each for each in trouble if "Failed to load resource" not in str(each)] == []
    assert all(re.match(r"https?://127\.0\.0\.1:", url) for url in page.requested)


def test_a_session_appears_and_is_followed_live_until_it_is_deleted(page, server, client):
    page.goto(f"http://{server.http_address}/")
    expect(page.locator("main")).to_contain_text("No sessions yet")
    session = client.create_session("q0", RABI | {"stop": {"observations": 25}})
    page.get_by_role("link", name="q0").click()
    expect(page.get_by_text("Nothing has been measured yet.")).to_have_count(2)

    expect(page.locator("h2")).to_have_text(
        ["Data and fit", "Prior", "Uncertainty", "Structure", "Spec"]
    )

    run(session, 25)
    expect(page.locator(".facts")).to_contain_text("Observations25")
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator(".heading .clear")).to_contain_text("budget of observations")
    expect(page.locator("h2")).to_have_text(
        ["Counts and fit", "Answers", "Posterior", "Uncertainty", "Structure", "Spec"]
    )
    answers = session.estimate().answers
    shown = page.locator(".answers tbody td:last-child").all_inner_texts()
    values = sorted(float(text.replace("−", "-").partition("(")[0]) for text in shown)
    assert values == pytest.approx(sorted(each.mean["omega"] for each in answers), abs=1e-3)
    expect(page.locator(".answers [data-name=Modes]").first).to_have_text("2")
    expect(page.locator(".answers .note")).to_contain_text("no counts can tell them apart")
    expect(page.locator(".facts")).to_contain_text(f"χ²{number(session.estimate().reduced_chi2)}")
    assert "NaN" not in page.locator("main").inner_html()

    # The marker of the last of the modes stands over 0.6 on an axis from -1 to 1.
    overview = page.locator(".chart", has_text="Posterior").locator(".panel").first
    frame = overview.locator(".frame").bounding_box()
    marker = max(
        (dot.bounding_box() for dot in overview.locator(".edged").all()), key=lambda b: b["x"]
    )
    across = (marker["x"] + marker["width"] / 2 - frame["x"]) / frame["width"]
    assert 2 * across - 1 == pytest.approx(0.6, abs=0.01)

    client.delete_session("q0")
    expect(page.locator("#problem")).to_contain_text("no such session")
    expect(page.locator(".panel")).to_have_count(0)


def test_the_calibrations_set_an_untrusted_value_apart(page, server, client):
    calibrated(client, "monday", omega=0.5)
    spoil(calibrated(client, "tuesday"))
    calibrated(client, "odd", MARKUP[:64].strip(), units={"omega": "<b>bold</b>"})
    client.calibrations()
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(f"http://{server.http_address}/")
    page.get_by_role("link", name="Calibrations").click()
    expect(page.locator(".calibrations tbody th")).to_have_text([MARKUP[:64], "q7"])
    expect(page.locator("main img, main script, main b")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.set_viewport_size({"width": 900, "height": 700})
    subject, name = (x.bounding_box() for x in page.locator("tbody tr > *").all()[:2])
    assert subject["width"] < 3 * name["width"], "a long subject leaves room for the rest"
    page.get_by_role("link", name="1 untrusted").click()
    expect(page.locator(".calibrations tbody tr")).to_have_text(
        [re.compile(r"\[0\.[56].*\]\?UNTRUSTED.*tuesday"), re.compile(r"last trusted.*monday")]
    )
    expect(page.locator(".value.trusted")).to_have_count(1)
    page.get_by_role("link", name="monday").click()
    expect(page.locator("main h1")).to_have_text("monday")
    page.go_back()
    page.get_by_label("Search").fill("odd")
    expect(page.locator(".calibrations .badge")).to_have_text(["good"])


def test_a_derived_goal_is_served_and_shown(page, server, client):
    derived = {"period": "2*pi/omega", "odd": "sqrt(omega - 0.9)"}
    spec = RABI | {"derived": derived, "design": {"goal": ["period"], "t_max": 100}}
    spec |= {"subject": "<b>q7", "units": {"period": "<i>ns"}}
    run(session := client.create_session("q0", spec), 40)
    assert session.estimate().answers[0].mean["period"] == pytest.approx(10.47, abs=0.2)
    page.goto(f"http://{server.http_address}/")
    page.get_by_role("link", name="q0").click()
    expect(page.locator(".label")).to_have_text("<b>q7")
    expect(page.locator(".headline")).to_have_text(re.compile(r"^period10\.\d+\(\d+\) <i>ns$"))
    expect(page.locator(".answers [data-name='period (<i>ns)']").first).to_contain_text("10.")
    expect(page.locator(".answers [data-name=odd]").first).to_have_text("undefined")
    assert "NaN" not in page.locator("main").inner_html()


def test_markup_in_a_label_or_a_model_name_stays_text(page, server, client):
    names = [MARKUP[:28], "<b>bold</b>"]
    candidates = [{"name": name, "model": "rabi", "prior": RABI["prior"]} for name in names]
    run(client.create_session("q0", {"label": MARKUP, "candidates": candidates}), 1)
    page.goto(f"http://{server.http_address}/")
    expect(page.locator("tbody .note").first).to_have_text(MARKUP)
    expect(page.locator("main img, main script, main b")).to_have_count(0)

    page.get_by_role("link", name="q0").click()
    expect(page.locator(".label")).to_have_text(MARKUP)
    expect(page.locator("svg text", has_text="<b>bold</b>")).to_have_count(1)
    expect(page.locator("h2", has_text=names[0])).to_have_count(1)
    expect(page.locator("main img, main script, td b, h2 *")).to_have_count(0)


def test_warnings_are_in_plain_words(page, server, client):
    client.create_session("q0", RABI).observe(t=0.0, shots=10, zeros=3)
    page.goto(f"http://{server.http_address}/#session=q0")
    warning = page.locator(".warning", has_text="IMPOSSIBLE_OUTCOME")
    expect(warning).to_contain_text("An outcome was seen that the model rules out")
    expect(page.locator(".verdict:not(.trusted)")).to_contain_text("Not trusted: see the warning")


def test_the_verdict_and_a_departure_are_shown_as_text(page, server, session, monkeypatch):
    found, unlikely = Departure("fade", 0.9, {}, {}, MARKUP), Departure("bend", 0.1, {}, {})
    estimates_with(monkeypatch, departures=(found, unlikely))
    run(session, 25)
    page.goto(f"http://{server.http_address}/")
    expect(page.locator("tbody .badges")).to_contain_text("Trusted")
    page.get_by_role("link", name="q0").click()
    expect(page.locator(".verdict.trusted strong")).to_contain_text("Trusted")
    expect(page.locator(".verdict p").last).to_contain_text(f"probability 0.90: {MARKUP}.")
    expect(page.locator("main img, main script")).to_have_count(0)


def test_the_lines_that_cure_a_misfit_are_selected_by_a_click_and_stay_so(page, server, client):
    session = client.create_session("q0", RABI)
    session.observe_many([Observation(1, 0, 1000, k) for k in (800, 990) * 10])
    page.goto(f"http://{server.http_address}/#session=q0")
    page.locator(".warning", has_text="MODEL_MISFIT").locator("pre").click()
    figures = re.findall(r"χ²\D*(\d+(?:\.\d+)?)", page.locator("main").inner_text())
    assert figures == [number(session.estimate().reduced_chi2)] * 3
    session.observe(t=1.0, shots=1000, zeros=700)
    expect(page.locator(".facts")).to_contain_text("Observations21")
    copied = page.evaluate("getSelection().toString()")
    assert copied.strip() == '[noise]\noutliers = "learn"\nscatter = "learn"'


def test_the_lines_that_follow_a_drift_are_selected_by_a_click(page, server, client):
    rows = follow(drifting(1), np.linspace(0.3, 0.34, 150), np.random.default_rng(1)).history()
    client.create_session("q0", STEADY | {"seed": 1}).observe_many(
        [replace(row, experiment_id=0) for row in rows]
    )
    page.goto(f"http://{server.http_address}/#session=q0")
    page.locator(".warning", has_text="moves more than the spec allows").locator("pre").click()
    copied = page.evaluate("getSelection().toString()")
    assert copied.strip() == '[drift]\nf = { rate = "learn", jumps = 1e-6 }'


def test_a_track_is_drawn_with_its_jump_and_fits_a_phone(page, server, client):
    path, start = np.repeat([0.3, -0.2], 100), 1_750_000_000
    rows = follow(drifting(1, jumps=1e-3), path, np.random.default_rng(1), start=start).history()
    client.create_session("q0", drifting(1, jumps=1e-3)).observe_many(
        [replace(row, experiment_id=0) for row in rows]
    )
    page.goto(f"http://{server.http_address}/#session=q0")
    expect(page.locator(".facts")).to_contain_text("Jumps1")
    expect(page.locator(".answers .note")).to_contain_text("clock, 2025-06-15 15:09:59 UTC")
    whole = page.locator(".chart", has_text="Track of f").locator(".panel").first
    expect(whole).to_contain_text("15:08:00")
    frame, jump = (whole.locator(part).bounding_box() for part in (".frame", ".vermilion"))
    assert (jump["x"] - frame["x"]) / frame["width"] == pytest.approx(0.5, abs=0.06)
    assert "NaN" not in page.locator("main").inner_html()

    page.set_viewport_size({"width": 360, "height": 740})
    expect(whole).to_have_attribute("width", re.compile(r"^[23]\d\d$"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_maps_show_junk_where_it_is_and_stack_on_a_phone(page, server, client):
    spec = {
        "outcome": "analog",
        "signal": "slope*x + y",
        "settings": {"x": {}, "y": {}},
        "prior": {"slope": {"uniform": [0, 4]}},
        "noise": {"outliers": 0.02},
    }
    rows = [
        Observation(0, 0, 1, settings={"x": x, "y": y}, value=2 * x + y, error=0.1)
        for x, y in np.ndindex(8, 8)
    ]
    rows[6 * 8 + 1] = replace(rows[6 * 8 + 1], value=1e9)
    client.create_session("q0", spec).observe_many(rows, as_table=True)
    page.goto(f"http://{server.http_address}/#session=q0")
    expect(page.locator(".facts")).to_contain_text("Junk rows1")
    expect(page.locator(".facts")).not_to_contain_text("Evolution time")
    maps = page.locator(".panel", has=page.locator(".cells-mark"))
    expect(maps).to_contain_text(["Data", "Fit", "Residual"])
    assert len({each.bounding_box()["y"] for each in maps.all()}) == 1
    frame, cross = (maps.first.locator(x).first.bounding_box() for x in (".frame", ".edged"))
    right = (cross["x"] + cross["width"] / 2 - frame["x"]) / frame["width"]
    down = (cross["y"] + cross["height"] / 2 - frame["y"]) / frame["height"]
    assert (8 * right - 0.5, 7.5 - 8 * down) == pytest.approx((6, 1), abs=0.1)
    assert "NaN" not in page.locator("main").inner_html()

    page.set_viewport_size({"width": 360, "height": 700})
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
    assert len({each.bounding_box()["x"] for each in maps.all()}) == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("law", ["iq", "counts"])
def test_each_component_has_a_panel_and_the_plane_is_square(page, server, client, law):
    session = client.create_session("q0", LABELLED[law])
    for _ in range(12):
        asked = session.suggest()
        session.observe(asked, **labelled_outcome(law, asked))
    page.goto(f"http://{server.http_address}/#session=q0")
    chart = page.locator(".chart", has_text="and fit")
    expect(chart.locator(".panel")).to_contain_text(
        ["I", "Q", "Q"] if law == "iq" else ["T", "=1", "00"]
    )
    expect(chart).to_contain_text("basis = -x")
    assert "NaN" not in page.locator("main").inner_html()
    frame = chart.locator(".frame").last.bounding_box()
    assert (frame["width"] == frame["height"]) == (law == "iq")


def test_nothing_sticks_out_of_a_narrow_window(page, server, client):
    run(client.create_session("q" * 64, RABI | {"label": "W" * 256}), 30)
    for place, sign in (("", "tbody a"), ("#session=" + "q" * 64, ".panel")):
        page.goto(f"http://{server.http_address}/{place}")
        expect(page.locator(sign).first).to_be_visible()
        for width in (800, 560, 320):
            page.set_viewport_size({"width": width, "height": 700})
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize("count", [2, 9])
def test_no_number_in_the_table_is_cut_at_any_width(page, count):
    spec = {"model": "formula", "prior": {f"x{j}": {"uniform": [0, 1]} for j in range(count)}}
    source = GaussianModes(spec, [[0.25] * count, [0.75] * count], 1e-13)
    with web_server(HeldSessions(q0=source)) as server:
        page.goto(f"http://127.0.0.1:{server.port}/#session=q0")
        cells = page.locator(".answers [data-name^=x]")
        expect(cells).to_have_count(2 * count)
        for width in (1280, 800, 700, 560, 390, 320):
            page.set_viewport_size({"width": width, "height": 700})
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            assert page.locator(".scrolls").evaluate("box => box.scrollWidth <= box.clientWidth")
            lines = cells.evaluate_all(
                """cells => cells.map(cell => {
                    const text = new Range();
                    text.selectNodeContents(cell);
                    return text.getClientRects().length;
                })"""
            )
            assert set(lines) == {1}


def test_the_list_is_paged_sorted_and_searched(page, server, client, monkeypatch):
    monkeypatch.setattr(listing, "PAGE_SIZE", 2)
    client.create_session("a", RABI)
    run(client.create_session("b", RABI | {"stop": {"observations": 25}}), 25)
    client.create_session("c", RABI).observe(t=0.0, shots=10, zeros=3)
    page.goto(f"http://{server.http_address}/")
    names = page.locator("tbody a")
    expect(page.locator("tbody .badge")).to_have_text(["No data yet", "Trusted", "Done"])
    page.get_by_role("link", name="Next page").click()
    expect(names).to_have_text(["c"])
    expect(page.locator("tbody .badge")).to_have_text(["IMPOSSIBLE_OUTCOME"])
    expect(page.get_by_role("link", name="Next page")).to_have_count(0)
    page.get_by_role("link", name="State").click()
    expect(names).to_have_text(["c", "a"])
    page.get_by_role("link", name="State").click()
    expect(names).to_have_text(["b", "a"])
    page.get_by_label("Search").fill("impossible")
    expect(names).to_have_text(["c"])
    expect(page.get_by_label("Search")).to_be_focused()
    page.get_by_role("link", name="1 without data").click()
    expect(names).to_have_text(["a"])
    page.goto(f"http://{server.http_address}/#sort=size")
    expect(page.locator("#status")).to_have_text("Bad address")
    expect(page.locator("#problem")).to_contain_text("unknown column 'size'")


def test_nothing_untrusted_is_green_and_back_keeps_the_place_in_the_list(page):
    sessions = HeldSessions({f"q{n}": GaussianModes(RGE, RGE_MODES, 0.01) for n in range(30)})
    done = replace(sessions["q0"].estimate(), stop_reason=StopReason.SHOTS)
    for each in sessions.values():
        each.estimate = lambda: done
    with web_server(sessions) as server:
        page.goto(f"http://127.0.0.1:{server.port}/#sort=-name")
        expect(page.locator("tbody .doubted")).to_have_count(30)
        expect(page.locator(".clear, .trusted")).to_have_count(0)
        for go_back in (page.go_back, page.get_by_role("link", name="Sessions").click):
            (link := page.get_by_role("link", name="q1", exact=True)).scroll_into_view_if_needed()
            place = link.bounding_box()["y"]
            link.click()
            expect(page.locator(".heading .badge")).to_contain_text("Done")
            expect(page.locator(".clear, .trusted")).to_have_count(0)
            assert page.evaluate("scrollY") == 0
            go_back()
            expect(link).to_be_in_viewport()
            assert link.bounding_box()["y"] == place


def test_the_shares_of_the_tree_do_not_overlap_on_a_phone(page):
    source = GaussianModes(RGE, np.linspace([0.1, 0.2], [0.8, 0.9], 12), 0.01)
    page.set_viewport_size({"width": 320, "height": 700})
    with web_server(HeldSessions(q0=source)) as server:
        page.goto(f"http://127.0.0.1:{server.port}/#session=q0")
        shares = page.locator(".chart", has_text="Structure").locator(".word", has_text="%")
        expect(shares).to_have_count(12)
        boxes = [share.bounding_box() for share in shares.all()]
    assert all(a["x"] + a["width"] < b["x"] for a, b in pairwise(boxes))


def test_a_session_shows_its_spec_and_gives_its_rows_as_the_export_does(page, monkeypatch):
    monkeypatch.setattr(download, "ROWS_A_PART", 2)
    with embedded_server(tokens=("secret",)) as server:
        with Client(server.address, token="secret") as client:
            session = run(client.create_session("q0", RABI | {"label": MARKUP}), 4)
            session.observe(t=1.0, shots=10, zeros=9, key="=1+1,é")
            archive = session.export()
        page.goto(f"http://{server.http_address}/#session=q0")
        page.get_by_label("Token").fill("secret")
        page.keyboard.press("Enter")
        assert tomllib.loads(page.locator(".spec pre").inner_text()) == archive.spec
        with page.expect_download() as saving:
            page.get_by_role("button", name="Download rows").click()
        assert saving.value.suggested_filename == "q0.csv"
        lines = history_lines(archive.history, archive.spec)
        assert Path(saving.value.path()).read_bytes().decode() == "\n".join([*lines, ""])


def test_the_page_asks_for_a_token_and_keeps_it_out_of_every_address(page):
    with embedded_server(tokens=("full-secret",), read_tokens=("read-secret",)) as server:
        with Client(server.address, token="full-secret") as client:
            client.create_session("q0", RABI)
        page.goto(f"http://{server.http_address}/")
        expect(page.get_by_label("Token")).to_be_focused()
        expect(page.locator("#refused")).to_be_hidden()
        page.keyboard.type("wrong-secret\n")
        expect(page.locator("#refused")).to_be_visible()
        expect(page.locator("main")).to_be_empty()
        page.keyboard.type("read-secret\n")
        expect(page.get_by_role("link", name="q0")).to_be_visible()
        page.reload()
        expect(page.get_by_role("link", name="q0")).to_be_visible()
        expect(page.get_by_label("Token")).to_be_hidden()
    assert not any("secret" in url for url in [*page.requested, page.url])


def test_over_tls_on_postgresql_the_page_follows_another_servers_work(page, postgres, tmp_path):
    url, (cert, key) = postgres.new_database(), Authority(tmp_path, "lab").issue("server")
    with (
        embedded_server(url, tls_cert=cert, tls_key=key, tokens=("secret",)) as watched,
        embedded_server(url) as other,
        Client(other.address) as client,
    ):
        session = run(client.create_session("q0", RABI), 2)
        page.goto(f"https://{watched.http_address}/")
        page.get_by_label("Token").fill("secret")
        page.keyboard.press("Enter")
        page.get_by_role("link", name="q0").click()
        expect(page.locator(".facts")).to_contain_text("Observations2")
        run(session, 1)
        expect(page.locator(".facts")).to_contain_text("Observations3")
        with page.expect_download() as saving:
            page.get_by_role("button", name="Download rows").click()
        saved = Path(saving.value.path()).read_text(encoding="utf-8").splitlines()
        assert saved == list(history_lines(session.history(), session.export().spec))
    assert all(url.startswith("https://") for url in page.requested)


def test_the_page_says_when_the_server_is_away_and_carries_on_when_it_is_back(page, tmp_path):
    store = f"sqlite:///{tmp_path / 'sessions.db'}"
    with embedded_server(store) as server, Client(server.address) as client:
        client.create_session("q0", RABI)
        page.goto(f"http://{server.http_address}/#session=q0")
        expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator("#problem")).to_contain_text("cannot be reached")
    page.get_by_role("button", name="Download rows").click()
    expect(page.locator(".unsaved")).to_contain_text("Nothing was saved: the server cannot be")
    page.evaluate("const now = Date.now; Date.now = () => now() + 60000; 0")
    with embedded_server(store, http=Address.parse("--http", server.http_address)):
        expect(page.locator("#problem")).to_be_hidden()
        expect(page.locator(".unsaved")).to_have_count(0)
        expect(page.locator("#status")).to_have_text("Live")
