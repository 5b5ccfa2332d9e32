# shellcheck shell=bash
# Functions that build programs against the SDKs, as a user outside the checkout would. They take Go's drivers
# and Java's libraries from Debian's packages, so they need no Go proxy and no Maven Central.

sdk=$(realpath "$(dirname "${BASH_SOURCE[0]}")")

# Copies an SDK's own files to a new folder, so that its build leaves nothing in the checkout.
copy_sdk() {
    rm -rf "$2"
    mkdir -p "$2"
    (cd "$sdk/$1" && tar -c --exclude=target --exclude=__pycache__ .) | tar -x -C "$2"
}

# build_go SOURCE FOLDER builds the module in SOURCE as FOLDER/program.
build_go() {
    copy_sdk go "$2/sdk"
    rm -rf "$2/source"
    cp -r "$1" "$2/source"
    (
        cd "$2/source" || exit
        go mod edit -replace assent=../sdk
        for driver in github.com/lib/pq github.com/go-sql-driver/mysql; do
            go mod edit -replace "$driver=/usr/share/gocode/src/$driver"
        done
        export GOFLAGS=-mod=mod GOPROXY=off
        go vet ./... && go build -buildvcs=false -o ../program .
    )
}

# build_jar FOLDER builds the Java SDK there, and prints a class path with it and the installed libraries.
build_jar() {
    copy_sdk java "$1"
    mvn --quiet --batch-mode --offline -Dmaven.repo.local=/usr/share/maven-repo --file "$1" package >&2 || return
    printf %s "$1/target/assent-client-0.1.0.jar"
    for jar in /usr/share/java/{spring3-{aop,beans,context,core,expression,jdbc,transaction},aopalliance}.jar \
        /usr/share/java/{commons-logging,HikariCP,slf4j-api,slf4j-nop,postgresql,mariadb-java-client,gson}.jar; do
        [ ! -e "$jar" ] || printf :%s "$jar"
    done
}

# compile_java FOLDER SOURCE... compiles with every warning as an error. Only a run needs commons-logging, whose
# manifest names files that need not be installed.
compile_java() {
    mkdir -p "$1"
    CLASSPATH=${CLASSPATH/:\/usr\/share\/java\/commons-logging.jar/} javac -Xlint:all -Werror -encoding UTF-8 -d "$@"
}
