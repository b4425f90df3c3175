from aggregator import OPERATOR

from negawatt.trading import NewUser


async def test_no_password_session_or_token_reaches_the_database_in_clear(firm, sqlite):
    accounts, password = firm.trading.accounts, "a long and unusual phrase"
    await accounts.add_user(OPERATOR, NewUser(name="ida", password=password, role="operator"), key="user")
    token = await accounts.add_token(OPERATOR, "ida", "billing", key="token")
    session = await accounts.sign_in("ida", password)
    stored = b"".join(path.read_bytes() for path in sqlite.parent.glob(f"{sqlite.name}*"))
    assert b"billing" in stored
    assert [secret for secret in (password, token.secret, session.secret) if secret.encode() in stored] == []
