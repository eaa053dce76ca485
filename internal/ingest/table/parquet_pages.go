package table

import (
	"bufio"
	"errors"
	"io"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"

	"cacheadvisor/internal/ingest/unpack"
)

const (
	// maxPageBytes bounds what the library unpacks into memory at once. Writers aim for 1 MiB.
	maxPageBytes = 128 << 20
	// A value takes about this much memory once it is decoded, however small it is on disk.
	// All the values of a list are in memory together.
	bytesPerListValue = 24
	// bytesPerPageValue is the least memory that the library takes for each value of a page.
	bytesPerPageValue = 4
)

var errPageTooLarge = errors.New("a page of the Parquet file unpacks to more than the limit of 128 MiB")

// checkPages refuses a file that unpacks past the limit, before any of it is decoded.
// The library allocates whatever a page asks for, and the totals in the footer need
// not be true. So this reads each page's own header.
func checkPages(f *parquet.File, limit int64) error {
	var unpacked int64
	for _, group := range f.Metadata().RowGroups {
		if group.NumRows == 0 {
			continue // It is never read.
		}
		for _, column := range group.Columns {
			size, err := unpackedSize(f, &column.MetaData, group.NumRows)
			if err != nil {
				return err
			}
			unpacked += size
			if err := checkUnpacked("Parquet", f.Size(), unpacked, limit); err != nil {
				return err
			}
		}
	}
	return nil
}

// unpackedSize is the least that one column of a row group unpacks to.
func unpackedSize(file io.ReaderAt, column *format.ColumnMetaData, rows int64) (int64, error) {
	start := column.DataPageOffset
	if column.DictionaryPageOffset != 0 {
		start = column.DictionaryPageOffset
	}
	pages := bufio.NewReader(io.NewSectionReader(file, start, column.TotalCompressedSize))
	headers := thrift.NewDecoder(new(thrift.CompactProtocol).NewReader(pages))
	var bytes, values int64
	for {
		if _, err := pages.Peek(1); err != nil {
			listValues := values - rows
			return max(bytes, values, listValues*bytesPerListValue), nil
		}
		var header format.PageHeader
		if err := headers.Decode(&header); err != nil {
			return 0, damaged(err)
		}
		size := int64(max(header.UncompressedPageSize, header.CompressedPageSize))
		count := int64(max(header.DataPageHeader.V.NumValues, header.DataPageHeaderV2.V.NumValues, 0))
		entries := int64(header.DictionaryPageHeader.V.NumValues)
		if size > maxPageBytes || bytesPerPageValue*max(count, entries) > maxPageBytes {
			return 0, errPageTooLarge
		}
		bytes += max(size, 0)
		values += count
		if err := checkPage(io.LimitReader(pages, int64(header.CompressedPageSize)), &header, column.Codec); err != nil {
			return 0, err
		}
	}
}

// checkPage reads a page to its end. With gzip and zstd, which can unpack to many
// thousand times their size, it checks that the page is no larger than it claims.
func checkPage(page io.Reader, header *format.PageHeader, codec format.CompressionCodec) error {
	if codec == format.Gzip || codec == format.Zstd {
		levels := header.DataPageHeaderV2.V.DefinitionLevelsByteLength + header.DataPageHeaderV2.V.RepetitionLevelsByteLength
		if _, err := io.CopyN(io.Discard, page, int64(levels)); err != nil {
			return damaged(err)
		}
		content, err := unpack.Reader(page, int64(max(header.UncompressedPageSize, 1)))
		if err != nil {
			return damaged(err)
		}
		defer content.Close()
		if _, err := io.Copy(io.Discard, content); err != nil {
			return damaged(err)
		}
	}
	_, err := io.Copy(io.Discard, page)
	return damaged(err)
}
