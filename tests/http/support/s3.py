"""The part of S3 that blkcache and nbdkit's S3 plugin use, path-style, with botocore's signatures.

A bucket is a folder. An object is a file in it, whose name is the key with "%" and "/"
percent-encoded. Anybody may read a bucket whose name begins with "public". The file of keys is read
at each request, and a token that it no longer has for an access key has expired.
"""

import hashlib
import os
import re
import tempfile
from urllib.parse import parse_qsl, quote, unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

AUTHORIZATION = re.compile(
    r"AWS4-HMAC-SHA256 Credential=(?P<key>[^/]+)/\d{8}/(?P<region>[^/]+)/s3/aws4_request, ?"
    r"SignedHeaders=(?P<headers>[^,]+), ?Signature=(?P<signature>[0-9a-f]{64})"
)
PAGE_KEYS = 1000


def file_of(bucket, key):
    return bucket / key.replace("%", "%25").replace("/", "%2F")


class S3:
    def __init__(self, root, keys, region, reply):
        self.root = root
        self.keys = keys
        self.region = region
        self.reply = reply

    def signature(self, request, names, credentials):
        """Like S3, it signs the path as it would encode it, and not as it arrived."""
        path, mark, query = request.target.partition("?")
        url = f"http://{request.headers['Host']}{quote(unquote(path), safe='/~')}{mark}{query}"
        signed = AWSRequest(request.command, url, {name: request.headers[name] for name in names})
        signed.context["timestamp"] = request.headers["X-Amz-Date"]
        signer = S3SigV4Auth(credentials, "s3", self.region)
        text = signer.string_to_sign(signed, signer.canonical_request(signed))
        return signer.signature(text, signed)

    def refusal(self, request):
        """Returns the arguments of an error, or None if the request is signed as it should be."""
        match = AUTHORIZATION.fullmatch(request.headers.get("Authorization", ""))
        if not match:
            return 403, "AccessDenied"
        if match["region"] != self.region:
            return 400, "AuthorizationHeaderMalformed", f"<Region>{self.region}</Region>"
        known = [line.split() for line in self.keys.read_text().splitlines()]
        known = [Credentials(*words) for words in known if words[0] == match["key"]]
        if not known:
            return 403, "InvalidAccessKeyId"
        if request.headers.get("X-Amz-Security-Token") != known[0].token:
            return 400, "ExpiredToken"
        digests = (hashlib.sha256(request.payload).hexdigest(), "UNSIGNED-PAYLOAD")
        if request.headers.get("X-Amz-Content-SHA256") not in digests:
            return 400, "XAmzContentSHA256Mismatch"
        names = match["headers"].split(";")
        needed = {name.lower() for name in request.headers if name.lower().startswith("x-amz-")}
        if not needed | {"host"} <= set(names):
            return 403, "AccessDenied"
        if self.signature(request, names, known[0]) != match["signature"]:
            return 403, "SignatureDoesNotMatch"
        return None

    def serve(self, request):
        path, _, query = request.target.partition("?")
        name, _, key = unquote(path[1:]).partition("/")
        parameters = dict(parse_qsl(query, keep_blank_values=True))
        is_open = name.startswith("public") and request.command in ("GET", "HEAD")
        if (not is_open or "Authorization" in request.headers) and (why := self.refusal(request)):
            return request.error(*why)
        if name not in os.listdir(self.root):
            return request.error(404, "NoSuchBucket")
        bucket = self.root / name
        if key:
            return self.serve_object(request, file_of(bucket, key))
        if request.command == "GET" and parameters.get("list-type") == "2":
            return self.list_objects(bucket, parameters)
        if request.command == "POST" and "delete" in parameters:
            return self.delete_objects(bucket, request.payload)
        return request.error(400, "NotImplemented")

    def serve_object(self, request, file):
        if request.command == "PUT":
            with tempfile.NamedTemporaryFile(dir=self.root, prefix=".", delete=False) as new:
                new.write(request.payload)
            os.replace(new.name, file)
            return self.reply(200, {"ETag": f'"{hashlib.md5(request.payload).hexdigest()}"'})
        if request.command == "DELETE":
            file.unlink(missing_ok=True)
            return self.reply(204)
        try:
            return request.read(file)
        except (FileNotFoundError, IsADirectoryError):
            return request.error(404, "NoSuchKey")

    def list_objects(self, bucket, parameters):
        after = parameters.get("continuation-token", parameters.get("start-after", ""))
        keys = sorted(map(unquote, os.listdir(bucket)))
        keys = [key for key in keys if key.startswith(parameters.get("prefix", "")) and key > after]
        page = keys[: int(parameters.get("max-keys", PAGE_KEYS))]
        truncated = len(page) < len(keys)
        text = (
            f"<KeyCount>{len(page)}</KeyCount><IsTruncated>{str(truncated).lower()}</IsTruncated>"
        )
        if truncated:
            text += f"<NextContinuationToken>{escape(page[-1])}</NextContinuationToken>"
        text += "".join(f"<Contents><Key>{escape(key)}</Key></Contents>" for key in page)
        return self.reply(200, body=f"<ListBucketResult>{text}</ListBucketResult>".encode())

    def delete_objects(self, bucket, payload):
        keys = [element.text for element in ElementTree.fromstring(payload).findall(".//{*}Key")]
        for key in keys:
            file_of(bucket, key).unlink(missing_ok=True)
        text = "".join(f"<Deleted><Key>{escape(key)}</Key></Deleted>" for key in keys)
        return self.reply(200, body=f"<DeleteResult>{text}</DeleteResult>".encode())
