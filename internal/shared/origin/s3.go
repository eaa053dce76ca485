package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// bucket is an origin in an S3-compatible service.
type bucket struct {
	client    *minio.Core
	transport *transport
	name      string
	prefix    string // "" or "/some/folder"
	header    http.Header
}

func newBucket(u *url.URL, cfg Config) (Origin, error) {
	if err := s3utils.CheckValidBucketName(u.Host); err != nil {
		return nil, fmt.Errorf("s3 origin: %w", err)
	}
	endpoint, err := ParseURL(cmp.Or(cfg.S3Endpoint, "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || strings.Trim(endpoint.Path, "/") != "" {
		return nil, errors.New("the S3 endpoint must be http:// or https:// and a host, with no path")
	}
	t, err := newTransport(cfg)
	if err != nil {
		return nil, err
	}
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds:      credentials.NewChainCredentials(credentialSources(cfg)),
		Secure:     endpoint.Scheme == "https",
		Region:     cfg.S3Region,
		Transport:  s3Transport{next: t, userAgent: mergeHeaders(cfg.Header).Get("User-Agent")},
		MaxRetries: 1,
	})
	if err != nil {
		return nil, fmt.Errorf("s3 origin: %w", err)
	}
	return &bucket{client: client, transport: t, name: u.Host, prefix: strings.TrimRight(u.Path, "/"), header: cfg.Header}, nil
}

// credentialSources are tried in order. If none has any, requests are anonymous.
func credentialSources(cfg Config) []credentials.Provider {
	sources := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	if cfg.S3InstanceRole {
		sources = append(sources, &credentials.IAM{})
	}
	return sources
}

// s3Transport does what the client has no option for: it replaces the
// User-Agent, which is not signed, and passes on a failed response's headers.
type s3Transport struct {
	next      http.RoundTripper
	userAgent string
}

// failureHeaderKey is the context key of the *http.Header in which s3Transport leaves a
// failed response's header.
type failureHeaderKey struct{}

func (t s3Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.Header.Set("User-Agent", t.userAgent)
	resp, err := t.next.RoundTrip(req)
	failureHeader, wanted := req.Context().Value(failureHeaderKey{}).(*http.Header)
	if wanted && err == nil && resp.StatusCode >= http.StatusBadRequest {
		*failureHeader = resp.Header
	}
	return resp, err
}

func (b *bucket) String() string { return "s3://" + b.name + b.prefix }

func (b *bucket) Close() error {
	b.transport.CloseIdleConnections()
	return nil
}

func (b *bucket) key(clean string) string { return strings.TrimPrefix(b.prefix+clean, "/") }

func (b *bucket) options(headers ...http.Header) (opts minio.GetObjectOptions) {
	for name, values := range mergeHeaders(append([]http.Header{b.header}, headers...)...) {
		opts.Set(name, strings.Join(values, ", "))
	}
	return opts
}

func (b *bucket) Open(ctx context.Context, path string, req Request) (*Object, error) {
	clean, err := cleanPath(b, path)
	if err != nil {
		return nil, err
	}
	return openRemote(ctx, b.String()+path, req, func(extra http.Header) (header http.Header, body io.ReadCloser, err error) {
		err = b.call(ctx, path, func(ctx context.Context) (err error) {
			body, _, header, err = b.client.GetObject(ctx, b.name, b.key(clean), b.options(req.Header, extra))
			return err
		})
		return header, body, err
	})
}

func (b *bucket) Stat(ctx context.Context, path string) (Info, error) {
	clean, err := cleanPath(b, path)
	if err != nil {
		return Info{}, err
	}
	var object minio.ObjectInfo
	err = b.call(ctx, path, func(ctx context.Context) (err error) {
		object, err = b.client.StatObject(ctx, b.name, b.key(clean), b.options())
		return err
	})
	if err != nil {
		return Info{}, err
	}
	if IsGzipped(object.Headers) {
		return statByReading(ctx, b, path)
	}
	info, _, err := describe(object.Headers)
	if err != nil {
		return Info{}, &Error{Kind: Permanent, Location: b.String() + path, Err: err}
	}
	return info, nil
}

// List leaves out keys that no catalogue path names, such as folder markers.
func (b *bucket) List(ctx context.Context, dir string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		clean, err := cleanFolder(b, dir)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for object, err := range b.objects(ctx, b.key(clean+"/"), dir) {
			if err != nil {
				yield(Entry{}, err)
				return
			}
			path := strings.TrimPrefix("/"+object.Key, b.prefix)
			if clean, _ := cleanPath(b, path); clean != path {
				continue
			}
			if !yield(Entry{Path: path, Size: object.Size}, nil) {
				return
			}
		}
	}
}

// call runs a request of the client and classifies its error. It passes on the
// error's code alone, since S3's messages may quote keys and signatures.
func (b *bucket) call(ctx context.Context, path string, request func(context.Context) error) error {
	var header http.Header
	err := request(context.WithValue(ctx, failureHeaderKey{}, &header))
	if err == nil {
		return nil
	}
	response, ok := errors.AsType[minio.ErrorResponse](err)
	if !ok || response.StatusCode == 0 {
		return transportError(ctx, b.String()+path, err)
	}
	e := StatusError(b.String()+path, response.StatusCode, header)
	if response.Code != "" && !strings.Contains(response.Code, " ") {
		e.Err = fmt.Errorf("%w (%s)", e.Err, response.Code)
	}
	switch response.Code {
	case "SlowDown":
		e.Kind = Throttled
	case "RequestTimeout", "ExpiredToken":
		e.Kind = Temporary
	case minio.NoSuchBucket:
		e.Kind = Permanent // A wrong setting, not a missing file.
	}
	return e
}

// dropAWSChunked removes "aws-chunked" from a response's Content-Encoding. It tells
// how an object was uploaded. Some services store it and send it back, though the
// body that they send is plain.
func dropAWSChunked(header http.Header) {
	list := strings.Join(header["Content-Encoding"], ",")
	if !strings.Contains(strings.ToLower(list), "aws-chunked") {
		return
	}
	header.Del("Content-Encoding")
	for coding := range strings.SplitSeq(list, ",") {
		coding = strings.TrimSpace(coding)
		if coding != "" && !strings.EqualFold(coding, "aws-chunked") {
			header.Add("Content-Encoding", coding)
		}
	}
}
