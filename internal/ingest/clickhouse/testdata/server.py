"""ClickHouse's HTTP interface, as far as the tests need it, in front of chdb, which is ClickHouse's own engine.

It prints its port and runs until standard input closes. The user "admin" may do anything. The user
"reader", with the password "p@ss/word", has readonly = 1. Like the real server, it takes tables
sent with a query, and it refuses any other part of the URL that is not a query parameter.
"""
import base64, email, email.policy, http.server, sys, threading, urllib.parse

from chdb import session

admin, reader = session.Session(), session.Session()
reader.query("SET readonly = 1")


def run(client, values, tables):
    try:
        for name, data in tables.items():
            structure, format_ = values.pop(name + "_structure"), values.pop(name + "_format")
            admin.query(f"CREATE TABLE {name} ({structure}) ENGINE = Memory")
            admin.query(f"INSERT INTO {name} SELECT * FROM format({format_}, '{structure}', unhex('{data.hex()}'))")
        query = values.pop("query")
        if settings := [name for name in values if not name.startswith("param_")]:
            raise ValueError(f"Cannot modify {settings} in readonly mode")
        return client.query(query, params={name[6:]: value for name, value in values.items()}).bytes()
    finally:
        for name in tables:
            admin.query(f"DROP TABLE IF EXISTS {name}")


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        user = base64.b64decode(self.headers.get("Authorization", "")[6:]).decode()
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        values = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(self.path).query))
        tables = {}
        if self.headers.get_content_type() == "multipart/form-data":
            head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
            for part in email.message_from_bytes(head + body, policy=email.policy.HTTP).iter_parts():
                tables[part.get_filename()] = part.get_payload(decode=True)
        elif body:
            values["query"] = body.decode()
        if user not in ("admin:", "reader:p@ss/word"):
            status, answer = 403, b"Code: 516. DB::Exception: Authentication failed"
        else:
            try:
                status, answer = 200, run(admin if user == "admin:" else reader, values, tables)
            except Exception as error:
                status, answer = 500, str(error).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_POST = do_GET

    def log_message(self, *_):
        pass


server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
