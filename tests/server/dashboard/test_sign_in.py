import pytest
from playwright.sync_api import expect

from support import client_of, serving, write_tokens

pytestmark = pytest.mark.slow


def sign_in(page, token):
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()


def test_a_browser_signs_in_sees_its_teams_sessions_and_signs_out(browser, tmp_path):
    file = write_tokens(tmp_path / "tokens.toml")
    with serving(access={"tokens": file}) as server, browser.new_page() as page:
        for team in "biology", "optics":
            with client_of(server, f"{team}-admin") as client:
                session = client.create_session(1, "select", name=f"bench of {team}")
        page.goto(f"{server.url}/#session={session.id}")
        for token, words in ("wrong", "does not know that token"), ("optics-send", "may only send"):
            sign_in(page, token)
            expect(page.get_by_role("alert")).to_contain_text(words)
        sign_in(page, "optics-read")
        expect(page.get_by_role("heading", name="bench of optics")).to_be_visible()
        expect(page.get_by_text("optics, read-only")).to_be_visible()
        expect(page.get_by_role("button", name="Delete")).to_be_hidden()
        for offer in "New session", "Start a race", "Copy":
            expect(page.get_by_role("button", name=offer)).to_be_hidden()
        page.get_by_role("button", name="Sign out").click()
        page.goto(f"{server.url}/docs")
        sign_in(page, "biology-admin")
        expect(page.get_by_role("link", name="bench of")).to_have_text(["bench of biology"])
        write_tokens(file, ["optics"])
        expect(page.get_by_label("Token")).to_be_visible()


def test_a_link_may_hold_a_plus_and_two_servers_on_one_host_keep_their_own_tokens(browser):
    with serving(access={"token": "a+b/c="}) as first, serving(access={"token": "d"}) as second:
        page = browser.new_page()
        for address in f"{first.url}/?token=a+b/c=", f"{second.url}/?token=d", first.url, second.url:
            page.goto(address)
            expect(page.get_by_text("No sessions yet")).to_be_visible()
            assert "token" not in page.url
        page.close()
