module driver

go 1.19

require (
	assent v0.0.0
	github.com/go-sql-driver/mysql v1.5.0
	github.com/lib/pq v1.10.7
)

replace assent => ../../../go
