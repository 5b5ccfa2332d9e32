"""Moves 5 cents from east to west, on this service's own connections."""

import os

import psycopg

from assent_client import Client

ADD = "UPDATE accounts SET cents = cents + %s WHERE name = %s"

client = Client(
    os.environ["ASSENT_URLS"].split(),
    ca_file="/run/secrets/ca.pem",
    cert_file="/run/secrets/shop.client.pem",
)
east, west = psycopg.connect(os.environ["EAST"]), psycopg.connect(os.environ["WEST"])
with client.transaction() as tx:
    with tx.branch("east", east):
        east.execute(ADD, [-5, "alice"])
    with tx.branch("west", west):
        west.execute(ADD, [5, "bob"])
print("the shop has committed", tx.id)
