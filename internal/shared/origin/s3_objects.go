package origin

import (
	"context"
	"io"
	"iter"
	"net/url"

	"github.com/minio/minio-go/v7"
)

// Bucket reads an S3 bucket by its own keys, and not by catalogue paths. It is for
// access logs, which CDNs deliver under any name.
type Bucket struct{ bucket *bucket }

// StoredObject is a line of a bucket's listing.
type StoredObject struct {
	Key  string
	Size int64
	ETag string
}

// NewBucket sends no request.
func NewBucket(name string, cfg Config) (*Bucket, error) {
	o, err := newBucket(&url.URL{Host: name}, cfg)
	if err != nil {
		return nil, err
	}
	return &Bucket{o.(*bucket)}, nil
}

// Objects yields the objects whose keys start with prefix, in order of key, from
// as many pages as the listing has.
func (b *Bucket) Objects(ctx context.Context, prefix string) iter.Seq2[StoredObject, error] {
	return b.bucket.objects(ctx, prefix, "/"+prefix)
}

// objects yields the objects whose keys start with prefix. Its errors call the listing by
// path.
func (b *bucket) objects(ctx context.Context, prefix, path string) iter.Seq2[StoredObject, error] {
	return func(yield func(StoredObject, error) bool) {
		opts := minio.ListObjectsOptions{Prefix: prefix, Recursive: true}
		for name := range b.header {
			opts.Set(name, b.header.Get(name))
		}
		stopped := false
		err := b.call(ctx, path, func(ctx context.Context) error {
			for object := range b.client.ListObjectsIter(ctx, b.name, opts) {
				if object.Err != nil {
					return object.Err
				}
				stopped = !yield(StoredObject{Key: object.Key, Size: object.Size, ETag: object.ETag}, nil)
				if stopped {
					break
				}
			}
			return ctx.Err() // The client ends a cancelled listing as if it were complete.
		})
		if err != nil && !stopped {
			yield(StoredObject{}, err)
		}
	}
}

// ReadObject returns an object's bytes as they are stored, whatever its Content-Encoding.
func (b *Bucket) ReadObject(ctx context.Context, key string) (io.ReadCloser, error) {
	var body io.ReadCloser
	var info minio.ObjectInfo
	err := b.bucket.call(ctx, "/"+key, func(ctx context.Context) (err error) {
		body, info, _, err = b.bucket.client.GetObject(ctx, b.bucket.name, key, b.bucket.options())
		return err
	})
	if err != nil {
		return nil, err
	}
	return &checkedBody{ReadCloser: body, ctx: ctx, location: b.bucket.String() + "/" + key, size: info.Size}, nil
}
