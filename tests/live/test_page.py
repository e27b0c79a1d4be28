"""The page in a real browser."""

import base64
import contextlib
import io
import shlex
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image

from nstagger.problems import Channel

from ..helpers import TINY
from .driving import chromium, command, drag, heeded, on_screen, opened, served_here, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL, SMALL_SHAPE = Path(__file__).with_name("small_tunnel.toml"), (120, 48)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def address(browser):
    with command() as (served, _):
        yield served


def press(page, name):
    heeded(page, page.get_by_role("button", name=name, exact=True).first.click)


def saved(page, name, folder):
    with page.expect_download() as download:
        page.get_by_role("button", name=name).click()
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def drawing(page, folder):
    return np.array(Image.open(saved(page, "Save the scene", folder)))[::-1].T == 0


def drop(page, name, text):
    carried = page.evaluate_handle(
        """([name, text]) => {
            const carried = new DataTransfer();
            carried.items.add(new File([text], name));
            return carried;
        }""",
        [name, text],
    )
    page.dispatch_event(".pane canvas", "drop", {"dataTransfer": carried})


def swirls(page):
    """The shares of bright red and bright blue pixels in the middle of the canvas, downstream."""
    url = page.locator(".pane canvas").evaluate("(canvas) => canvas.toDataURL()")
    image = Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))
    red, _, blue = np.array(image.convert("RGB").resize(SMALL_SHAPE), int)[14:34, 44:100].T
    return (red > blue + 60).mean(), (blue > red + 80).mean()


def test_a_drawn_disc_has_a_wake_and_the_drag_that_the_command_gives(
    browser, run, tmp_path, monkeypatch
):
    with served_here(SMALL) as address, opened(browser, address, 480, 600) as page:
        press(page, "Clear")
        press(page, "Reset")
        assert swirls(page) == (0, 0)
        page.get_by_label("Brush").fill("5")
        heeded(page, lambda: drag(page, (30.5, 27.5), shape=SMALL_SHAPE))
        number = page.get_by_label("Reynolds number, as a number")
        heeded(page, lambda: (number.fill("180"), number.press("Enter")))
        press(page, "Fast")
        press(page, "Run")
        until(page, "frame.runs[0].figures.strouhal")
        press(page, "Pause")
        assert min(swirls(page)) > 0.02
        shown = {x: float(page.inner_text(f".{x} b")) for x in ("drag", "strouhal")}
        disc, words = drawing(page, tmp_path), shlex.split(page.inner_text("#command"))
        table = np.genfromtxt(saved(page, "Save the forces", tmp_path), delimiter=",", names=True)
    assert disc.sum() == pytest.approx(np.pi * 5**2, rel=0.05)
    assert np.argwhere(disc).mean(0) == pytest.approx([30.5, 27.5], abs=0.3)
    words[words.index("SOLVER")] = SMALL
    monkeypatch.setattr("nstagger.viz.fields.draw_flow", lambda *_: [])  # it would take long
    report = run(*words[1:], "--every", words[words.index("--steps") + 1], "--json")
    assert report["forces"]["reynolds"] == pytest.approx(180, rel=1e-4)
    assert shown == pytest.approx({x: report["forces"][x] for x in shown}, rel=0.03)
    theirs = np.genfromtxt(report["files"][-1], delimiter=",", names=True)
    assert table.dtype.names == theirs.dtype.names
    assert table["time"] == pytest.approx(theirs["time"][table["step"].astype(int) - 1])
    assert table["drag_force"][len(table) // 2 :].mean() == pytest.approx(
        theirs["drag_force"][len(theirs) // 2 :].mean(), rel=0.03
    )


def test_a_finger_blocks_a_narrow_channel_and_the_keyboard_finds_the_way_back(
    browser, address, tmp_path
):
    with opened(browser, address, 360, 740, has_touch=True) as page:
        assert page.evaluate("() => document.documentElement.scrollWidth") == 360
        before, touches = drawing(page, tmp_path), page.context.new_cdp_session(page)
        page.evaluate("() => scrollTo(0, 0)")
        for kind, y in (("touchStart", 1), ("touchMove", 98), ("touchEnd", None)):
            points = [dict(zip("xy", on_screen(page, 200, y), strict=True))] if y else []
            touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        until(page, "frame.trouble")
        assert "no path" in page.get_by_role("alert").inner_text()
        assert drawing(page, tmp_path)[200, 3:97].all()
        heeded(page, lambda: page.keyboard.press("Control+z"))
        assert page.get_by_role("alert").is_hidden()
        page.locator(".pane canvas").focus()
        step = page.evaluate("() => frame.step")
        for key in ("m", "ArrowRight", "ArrowRight", "ArrowDown", "."):
            page.keyboard.press(key)
        until(page, f"frame.step === {step + 1}")
        assert (drawing(page, tmp_path) == np.roll(before, (2, -1), (0, 1))).all()
        for label in ("Pause", "Run"):  # Space must not press the button that was last clicked
            heeded(page, lambda: page.keyboard.press("Space"))
            assert page.inner_text("#pause") == label


@pytest.mark.slow
def test_a_file_is_opened_dragged_turned_and_erased(browser, address, tmp_path):
    picture = Image.new("L", (200, 200), "white")
    picture.paste(0, (20, 90, 180, 110))
    picture.putpixel((5, 5), 0)
    picture.save(content := io.BytesIO(), "PNG")
    file = {"name": "<img src=x>.png", "mimeType": "image/png", "buffer": content.getvalue()}
    with opened(browser, address) as page:
        heeded(page, lambda: page.set_input_files("#file", file))
        page.get_by_text("speck(s) of <img src=x>.png").wait_for()
        assert page.locator("img").count() == 0
        plate = np.argwhere(drawing(page, tmp_path))
        (x, y), sides = plate.mean(0), np.ptp(plate, axis=0)
        page.get_by_label("Move").check()
        drag(page, (x, y), (x + 40, y))
        reach = np.hypot(*sides) / 2 + 9
        drag(page, (x + 40, y + reach), (x + 40 - reach, y))
        turned = np.argwhere(drawing(page, tmp_path))
        assert turned.mean(0) == pytest.approx([x + 40, y], abs=1)
        assert np.ptp(turned, axis=0) == pytest.approx(sides[::-1], abs=2)
        page.get_by_label("Erase").check()
        page.get_by_label("Brush").fill("12")
        drag(page, (x + 40, 5), (x + 40, 95))
        assert not drawing(page, tmp_path).any()
        drop(page, "wing.dat", "no numbers")
        page.get_by_text("wing.dat holds no coordinates").wait_for()
        (wing := tmp_path / "wing.dat").write_text("1 0\n0.3 0.1\n0 0\n0.3 -0.1\n1 0\n")
        heeded(page, lambda: drop(page, wing.name, wing.read_text()))
        assert (drawing(page, tmp_path) == (Channel().start(wing)[0, 2] == 2).numpy()).all()


@pytest.mark.slow
def test_both_solvers_the_lanes_a_warning_and_the_picture(browser, address, tmp_path):
    with opened(browser, address) as page:
        heeded(page, page.get_by_label("Both").check)
        heeded(page, page.get_by_label("Sub-grids").check)
        press(page, "Step")
        until(page, "frame.runs.every((run) => run.residual > 0 && run.seconds > 0)")
        assert page.locator(".pane").count() == page.locator("#speeds tbody tr").count() == 2
        lanes = page.locator("#lanes-views canvas")
        assert lanes.evaluate_all("(all) => all.map((x) => [x.width, x.height])") == [[100] * 2] * 3
        assert page.inner_text("#notes") == ""
        heeded(page, lambda: page.get_by_label("Reynolds number", exact=True).fill("1"))
        assert "Outside the network's range" in page.inner_text("#notes")
        image = Image.open(saved(page, "Save a picture", tmp_path))
        assert image.height > 2 * image.width / 3


@pytest.mark.slow
def test_another_problem_opens_with_its_fields_and_a_stopped_server_says_so(browser):
    with command(TINY) as (served, child), opened(browser, served) as page:
        heeded(page, page.get_by_label("psi").check)
        assert page.evaluate("() => frame.field") == "psi"
        assert page.get_by_label("Brush").is_hidden()
        assert "solve SOLVER" in page.inner_text("#command")
        child.send_signal(2)
        assert "has been stopped" in page.get_by_role("alert").inner_text()
        child.wait()


@pytest.mark.slow
def test_reconnecting_keeps_the_drawing_unless_the_port_serves_another_problem(browser):
    with contextlib.ExitStack() as server:
        address = server.enter_context(served_here(SMALL))
        with opened(browser, address) as page:
            press(page, "Clear")
            for name, grid in ((SMALL, "48"), (TINY, "16")):
                server.close()
                server.enter_context(served_here(name, urlsplit(address).port))
                page.get_by_role("button", name="Reconnect").click()
                page.get_by_role("alert").wait_for(state="hidden")
                until(page, f"document.getElementById('subject').textContent.endsWith('{grid}')")
                assert not page.evaluate("() => frame.about.height")
