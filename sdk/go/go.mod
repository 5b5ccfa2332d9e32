module assent

go 1.19
