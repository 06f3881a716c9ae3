#!/usr/bin/env bash
# s3:// against a server that checks signatures with botocore. test_aws.c has the settings' forms.

# shellcheck source=tests/http/support/http.sh
source "$(dirname "$0")/support/http.sh"

reads_whole() {
    mount_url readahead=auto
    cmp mnt/disk expected
    unmount_image
}

keys_are_taken_as_typed_and_signed() {
    local key file
    start_s3 --region eu-west-3
    export AWS_REGION=eu-west-3
    for key in images/base.img 'a b+c=d&e' '100%25%' 'what?x=1#y' 'größe/日本' 'a/../b/./c' \
        '/a//b/' "~!*'();:@\$,[]\\\""; do
        file=${key//%/%25}
        random_object 10000 "www/bucket/${file//\//%2F}"
        url=s3://bucket/$key
        reads_whole || fail "with $key"
    done
    expect "$(requests_to s3 'authorization=AWS4-HMAC-SHA256')" = "$(requests_to s3)"
}
check keys_are_taken_as_typed_and_signed

refusals_name_cause_and_cure() {
    random_object 10000 www/bucket/disk
    start_s3 --region eu-west-3
    mount_is_refused 's3://bucket/disk: .*in the region eu-west-3.*set AWS_REGION=eu-west-3'
    export AWS_DEFAULT_REGION=eu-west-3
    AWS_ACCESS_KEY_ID=OTHER mount_is_refused 'InvalidAccessKeyId: .*check AWS_ACCESS_KEY_ID'
    AWS_SECRET_ACCESS_KEY=hidden mount_is_refused 'secret key is wrong; check AWS_SECRET'
    AWS_SESSION_TOKEN=hidden mount_is_refused 'temporary credentials have expired; renew'
    AWS_ACCESS_KEY_ID='' AWS_SECRET_ACCESS_KEY='' mount_is_refused 'anonymous.*set AWS_ACCESS_KEY_ID'
    url=s3://pail/disk mount_is_refused 'no such bucket; check its name'
    url=s3://bucket/other mount_is_refused 'no such key; check it'
    faults_of s3 'status=403 code=RequestTimeTooSkewed'
    mount_is_refused 'clock .*set the time'
    faults_of s3 'status=403 code=AccessDenied'
    mount_is_refused 'allow s3:GetObject'
    faults_of s3 'status=301 code=PermanentRedirect header=x-amz-bucket-region:ap-south-1'
    mount_is_refused 'set AWS_REGION=ap-south-1'
    faults_of s3 'status=301 code=PermanentRedirect'
    mount_is_refused 'not in the region eu-west-3 .*set AWS_REGION'
    expect "$(requests_to s3)" = 11

    AWS_SECRET_ACCESS_KEY='' mount_is_refused 'set AWS_SECRET_ACCESS_KEY too'
    AWS_PROFILE=missing mount_is_refused 'profile missing is neither in'
    AWS_ENDPOINT_URL=127.0.0.1:$web_port mount_is_refused 'cannot use the S3 endpoint; write'
    for url in s3:// s3://bucket s3://bucket/ s3://me:hidden@bucket/disk; do
        mount_is_refused 'write s3://BUCKET/KEY'
    done
    expect "$(requests_to s3)" = 11
}
check refusals_name_cause_and_cure

without_credentials_requests_are_anonymous() {
    start_s3
    unset AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY
    url=s3://public.data/disk
    random_object 10000 www/public.data/disk
    faults_of s3 'times=2 status=503 code=SlowDown' 'times=1 status=400 code=RequestTimeout'
    reads_whole
    random_object 0 www/public.data/disk
    reads_whole
    expect "$(requests_to s3 'authorization|x-amz')" = 0
}
check without_credentials_requests_are_anonymous

# issue_token NUMBER: the server accepts only these temporary keys, and the profile has them.
issue_token() {
    echo "TEMPORARY hiddensecret$1 hiddentoken$1" >s3.keys
    printf '%s\n' '[work]' 'aws_access_key_id = TEMPORARY' "aws_secret_access_key = hiddensecret$1" \
        "aws_session_token = hiddentoken$1" >keys
}

a_profile_gives_everything_and_its_keys_are_read_again() {
    make_certificate s3
    random_object 1M www/bucket/disk
    start_s3 --region eu-west-3 --certificate s3.pem
    issue_token 1
    mkdir .aws
    printf '%s\n' '[profile work]' 'region = eu-west-3' "endpoint_url = $web_origin/" >.aws/config
    # If the profile's endpoint were missed, the request for Amazon would end at this server too.
    env -u AWS_ENDPOINT_URL -u AWS_ACCESS_KEY_ID -u AWS_SECRET_ACCESS_KEY HOME="$PWD" \
        https_proxy="$web_origin" no_proxy=127.0.0.1 AWS_PROFILE=work AWS_CA_BUNDLE=s3.crt \
        AWS_SHARED_CREDENTIALS_FILE=keys \
        blkcache -o ro,readahead=0,pid_file=pid,log_file=daemon.log,log_level=debug "$url" mnt
    adopt pid
    reads_right 0 "$PAGE"
    issue_token 2
    reads_right $((8 * PAGE)) "$PAGE"
    expect "$(requests_to s3 hiddentoken2)" = 1

    echo 'TEMPORARY hiddensecret3 hiddentoken3' >s3.keys
    read_fails $((16 * PAGE))
    expect "$(logged 'temporary credentials have expired')" = 1
    issue_token 3
    cmp mnt/disk expected
    blkcachectl unmount mnt
}
check a_profile_gives_everything_and_its_keys_are_read_again

no_signature_or_token_follows_a_redirect() {
    local other
    serve 100000
    other=$url
    start_s3
    faults_of s3 "status=307 redirect=$other?hidden"
    AWS_SESSION_TOKEN=hidden reads_whole
    expect "$(requests_to s3 x-amz-security-token=hidden)" = 1
    expect "$(requests 'authorization|x-amz')" = 0
}
check no_signature_or_token_follows_a_redirect
