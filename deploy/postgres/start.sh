#!/bin/sh
# Runs a PostgreSQL server for the overlay, and sets it up on an empty volume.
set -eu
data=/var/lib/postgresql/data/server

if [ ! -d "$data" ]; then
    # Under another name until it is complete, so that a kill leaves no half-made server.
    rm -rf "$data.new"
    initdb --encoding=UTF8 --locale=C --auth-local=peer --auth-host=scram-sha-256 -D "$data.new"
    echo 'host all app samenet scram-sha-256' >>"$data.new/pg_hba.conf"
    postgres --single -D "$data.new" -c exit_on_error=on postgres <<'END'
CREATE ROLE app LOGIN PASSWORD 'example'
CREATE TABLE accounts (name text PRIMARY KEY, cents bigint NOT NULL CHECK (cents >= 0))
INSERT INTO accounts VALUES ('alice', 1000), ('bob', 1000)
GRANT SELECT, UPDATE ON accounts TO app
END
    mv "$data.new" "$data"
fi
exec postgres -D "$data" -c listen_addresses='*' -c max_prepared_transactions=100
