# shellcheck shell=bash
# Web servers for a script that has already sourced lib.sh or nbd.sh. All listen on loopback.
#
# By convention they serve the folder "www", and "expected" is a copy of the object "www/disk".

http_support=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
PATH=$PATH:$http_support/../../../build/tools
readonly PYTHON=/usr/bin/python3 # the one that has the system's botocore
readonly ACCESS_KEY=AKIDTEST SECRET_KEY=hidden/Secret+Key

# Nothing of the user's may send a request elsewhere. boto3 would ask a metadata service for keys.
for variable in $(compgen -e); do
    [[ $variable != AWS_* && ${variable,,} != *_proxy ]] || unset "$variable"
done
export HOME=$TEST_SCRATCH/home AWS_EC2_METADATA_DISABLED=true BOTO_CONFIG=/dev/null
# Without an endpoint, s3:// would mean Amazon. This one is refused before any connection is made.
export AWS_ENDPOINT_URL=unset

# random_object SIZE [PATH]
random_object() {
    local path=${2:-www/disk}
    mkdir -p "${path%/*}"
    random_file expected "$1"
    cp expected "$path"
}

# start_web NAME [ARGUMENT]...: server.py, as $web, on $web_port. It takes its rules from
# NAME.faults, and logs to NAME.requests. $url names "www/disk" on it.
start_web() {
    local scheme=http
    require "$PYTHON"
    [[ " $* " != *' --certificate '* ]] || scheme=https
    mkdir -p www
    rm -f "$1.port"
    spawn "$PYTHON" -B "$http_support/server.py" --root www --port-file "$1.port" \
        --faults "$1.faults" --log "$1.requests" --seed "${BLKCACHE_SEED:-1}" "${@:2}"
    web=$!
    disown "$web"
    await has_port_or_exited "$1"
    [[ -s $1.port ]] || fail "the server $1 did not start"
    web_port=$(<"$1.port")
    web_origin=$scheme://127.0.0.1:$web_port
    url=$web_origin/disk
}

has_port_or_exited() {
    [[ -s $1.port ]] || exited "$web"
}

stop_web() {
    kill -KILL "$web"
    await exited "$web"
}

# start_s3 [ARGUMENT]...: the server "s3", with the empty bucket "www/bucket". It accepts the keys in
# "s3.keys". The variables that lead to it, $AWS_ENDPOINT_URL among them, are exported.
# shellcheck disable=SC2120 # most scripts give none
start_s3() {
    [[ -d /usr/lib/python3/dist-packages/botocore ]] || "$PYTHON" -c 'import botocore' ||
        skip "python3-botocore is missing"
    mkdir -p www/bucket
    echo "$ACCESS_KEY $SECRET_KEY" >s3.keys
    start_web s3 --s3 --keys s3.keys "$@"
    export AWS_ENDPOINT_URL=$web_origin AWS_ACCESS_KEY_ID=$ACCESS_KEY
    export AWS_SECRET_ACCESS_KEY=$SECRET_KEY
    # shellcheck disable=SC2034 # for the scripts
    url=s3://bucket/disk
}

# faults_of NAME [RULE]...: replaces a server's rules, which server.py describes.
faults_of() {
    printf '%s\n' "${@:2}" >"$1.faults.new"
    mv "$1.faults.new" "$1.faults"
}

# requests_to NAME [PATTERN]: how many of its requests match.
requests_to() {
    grep -Ec -- "${2:-}" "$1.requests" || true
}

# make_certificate NAME [SUBJECT-NAME]: NAME.crt, signed by itself, and NAME.pem, with its key too.
make_certificate() {
    require openssl
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj "/CN=$1" \
        -addext "subjectAltName=${2:-IP:127.0.0.1}" -keyout "$1.key" -out "$1.crt" 2>/dev/null
    cat "$1.key" "$1.crt" >"$1.pem"
}

nginx_ready_or_exited() {
    [[ -s nginx/pid ]] || exited "$nginx"
}

# start_nginx [DIRECTIVE]...: serves "www" as $nginx, on $plain_origin and, with the certificate
# "nginx.crt", on $secure_origin. Each line of "nginx.requests" has the connection's number, "r" if
# its TLS session was resumed, the status and the target. A second call starts the same again.
start_nginx() {
    require nginx
    if [[ ! -d nginx ]]; then
        mkdir nginx
        configure_nginx "$@"
    fi
    rm -f nginx/pid
    spawn nginx -p "$PWD" -c nginx.conf -e nginx/errors
    nginx=$!
    disown "$nginx"
    await nginx_ready_or_exited
    [[ -s nginx/pid ]] || fail "nginx did not start: $(<nginx/errors)"
}

# nginx cannot pick a port, so it gets a loopback address of its own, and ports below those that the
# kernel hands out.
configure_nginx() {
    local host=127.$((1 + SRANDOM % 254)).$((SRANDOM % 256)).$((1 + SRANDOM % 254))
    local port=$((20000 + SRANDOM % 10000))
    plain_origin=http://$host:$port
    secure_origin=https://$host:$((port + 1))
    make_certificate nginx "IP:$host"
    cat >nginx.conf <<END
daemon off;
master_process off;
pid nginx/pid;
events {}
http {
    $(printf '%s_temp_path nginx; ' client_body proxy fastcgi uwsgi scgi)
    log_format brief '\$connection \$ssl_session_reused \$status \$request_uri';
    access_log nginx.requests brief;
    limit_conn_zone \$binary_remote_addr zone=clients:1m;
    server {
        listen ${plain_origin#*//};
        listen ${secure_origin#*//} ssl http2;
        ssl_certificate nginx.pem;
        ssl_certificate_key nginx.pem;
        ssl_protocols TLSv1.2 TLSv1.3;
        root www;
        $(printf '%s\n' "$@")
    }
}
END
}
