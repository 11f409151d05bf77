"""The users of `flag-edge compare`, in files as people export and save them."""

import json

import pytest

from edge.api.ofrep.evaluate import SDK_VIEW as OPENFEATURE
from edge.api.unleash.toggles import SDK_VIEW as UNLEASH
from edge.comparison.context_file import read_users
from edge.errors import EdgeError

USERS = [
    {"targetingKey": "u1", "plan": "pro, yearly", "city": "Köln"},
    {"targetingKey": "007", "city": "Oslo"},
]
CSV = 'userId,plan,city\nu1,"pro, yearly",Köln\n007,,Oslo\n'
JSON_LINES = "".join(json.dumps(user, ensure_ascii=False) + "\n" for user in USERS)


@pytest.fixture
def read(tmp_path):
    def read(content, sdk=OPENFEATURE):
        path = tmp_path / "users"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        users, read.notes = read_users(path, sdk, ["plan", "city"])
        return [user.attributes for user in users]

    return read


@pytest.mark.parametrize("text", [CSV, JSON_LINES], ids=["csv", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \n\n"])
def test_any_encoding_and_line_ending(read, text, encoding, line_end):
    assert read(text.replace("\n", line_end).encode(encoding)) == USERS


@pytest.mark.parametrize(
    "text",
    [
        "userId;plan;city\nu1;pro, yearly;Köln\n007;;Oslo",
        "sep=;\nuserId;plan;city\nu1;pro, yearly;Köln\n007;;Oslo\n;;\n",
        "key\tplan\tcity\nu1\tpro, yearly\tKöln\n007\t\\N\tOslo\n",
        "Active users,,\n,,\n" + CSV,
        ' Identifier , plan , city \n u1 , "pro, yearly" , Köln \n 007 , NULL , Oslo \n',
        ',targetingKey,properties[plan],properties.city\n0,u1,"pro, yearly",Köln\n1,007,,Oslo\n',
        CSV.replace("007", "# joined here\n\ufeffuserId,plan,city\n007"),
        CSV.replace("plan,city", "PLAN,City"),
        f"```csv\n{CSV}```\n",
        f"```json\n{JSON_LINES}```\n",
        json.dumps(USERS, indent=2),
        "// exported today\n" + JSON_LINES.replace("\n", ",\n"),
    ],
)
def test_other_layouts(read, text):
    assert read(text) == USERS


@pytest.mark.parametrize(
    "context",
    [
        {"userId": "u1", "properties": {"email": "a@x", "seats": 5}},
        {"context": {"userId": "u1", "email": "a@x", "seats": 5, "plan": None}},
        {"context": {"targetingKey": "u1", "email": "a@x", "seats": 5}},
        {"kind": "user", "key": "u1", "email": "a@x", "seats": 5},
        {"key": "u1", "email": "a@x", "seats": 5},
        {"key": "u1", "email": "a@x", "custom": {"seats": 5}},
        {"user": {"Identifier": "u1", "Email": "a@x", "seats": 5}},
    ],
)
def test_any_sdks_form_is_sent_as_the_chosen_sdk_would(read, context):
    text = json.dumps(context)
    assert read(text) == [{"targetingKey": "u1", "email": "a@x", "seats": 5}]
    assert read(text, UNLEASH) == [{"userId": "u1", "email": "a@x", "seats": "5"}]


def test_another_vendors_name_for_the_key_is_a_plain_attribute(read):
    (user,) = read('{"kind": "user", "key": "a", "userId": "7"}')
    assert user == {"targetingKey": "a", "userId": "7"}


def test_a_cell_is_text_unless_its_column_names_a_type(read):
    header = "user_id,zip,age,seats:number,beta: Boolean,tags:json\n"
    assert read(header + '7,01234,30,2.5,TRUE,"[""a""]"') == [
        {
            "targetingKey": "7",
            "user_id": "7",
            "zip": "01234",
            "age": "30",
            "seats": 2.5,
            "beta": True,
            "tags": ["a"],
        }
    ]
    (note,) = read.notes
    assert "name it age:number" in note

    read("userId,age\n7,30", UNLEASH)
    assert read.notes == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "it is empty"),
        ("name,plan\na,pro", "call that column userId"),
        ("userId,plan\n", "holds no users"),
        ("userId,plan,plan\nu1,a,b", "two columns are called 'plan'"),
        ("userId,plan\nu1,a\nu2,a,b", "line 3 has more cells than the header"),
        ('userId,plan\nu1,"a\nu2,b', "line 2 opens a quote that is never closed"),
        ('userId,n:number\nu1,"1,5"', "line 2: n is '1,5', and must be a number"),
        ('{"userId": "a"}\n\n{"userId": }', "the user at line 3 is not valid JSON"),
        ('{"userId": "a"}\n{"userId": "b", "n": NaN}', "the user at line 2 is not valid JSON"),
        ('{"userId": "a"}\n"b"', "line 2 must be an object"),
        ('{"kind": "user", "key": 7}', 'line 1: a context needs a "key" that is text'),
        ('{"name": "a"}', "no user has a key"),
        ("userId,city\nu1,Köln".encode("cp1252"), "line 2 is not valid UTF-8"),
    ],
)
def test_a_fault_is_named_with_its_line(read, content, message):
    with pytest.raises(EdgeError, match=message):
        read(content)
