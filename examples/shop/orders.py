"""The order service: `POST /?order=N&customer=N&item=N` records an order, charges it and ships it.

Usage: orders.py PORT DATABASE_URL PAYMENTS_URL STOCK_URL TM_URL...
"""

import sys
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import psycopg

from assent_client import AssentError, Client, Unknown

port, database, payments, stock, *managers = sys.argv[1:]
client = Client(managers)
http = urllib.request.build_opener(urllib.request.ProxyHandler({}))

RECORD = "INSERT INTO orders SELECT %s, %s, item, cents FROM prices WHERE item = %s RETURNING cents"


def place(order: int, customer: int, item: int) -> None:
    with psycopg.connect(database) as db, client.transaction(timeout=3) as tx:
        with tx.branch("orders", db):
            (cents,) = db.execute(RECORD, (order, customer, item)).fetchall()[0]
        # A call that fails or times out raises an error, which aborts the transaction.
        for url in (f"{payments}?customer={customer}&cents={cents}", f"{stock}?item={item}"):
            http.open(urllib.request.Request(url, b"", tx.headers), timeout=3).close()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        try:
            query = dict(parse_qsl(urlsplit(self.path).query))
            place(int(query["order"]), int(query["customer"]), int(query["item"]))
            self.send_response(201)
        except Unknown:
            self.send_response(202, "The order may yet be placed")
        except (AssentError, OSError, psycopg.Error) as error:
            self.log_error("the order is not placed: %r", error)
            self.send_response(409, "The order is not placed")
        except (LookupError, ValueError):
            self.send_response(400, "Give an order, a customer and a known item")
        self.end_headers()


ThreadingHTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()
