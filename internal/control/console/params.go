package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strconv"
	"strings"

	"cacheadvisor/internal/control/api"
)

const (
	pageSize     = 25
	maxPage      = 100_000
	maxBodyBytes = 16 << 10
)

// param parses a query parameter. If the request has none of that name, it returns
// fallback.
func param[T any](r request, name string, fallback T, parse func(string) (T, error)) (T, error) {
	text := r.text(name)
	if text == "" {
		return fallback, nil
	}
	value, err := parse(text)
	if err != nil {
		return value, api.BadRequest(fmt.Errorf("%s: %w", name, err))
	}
	return value, nil
}

func (r request) text(name string) string { return strings.TrimSpace(r.URL.Query().Get(name)) }

// parsePositive reads a whole number from 1 to most.
func parsePositive(text string, most int) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > most {
		return 0, fmt.Errorf("give a whole number from 1 to %d", most)
	}
	return n, nil
}

// decode reads the body of a write. The API's is JSON, which may be left out. A page's
// is a form, which fromForm converts.
func decode[T any](r request, fromForm func(url.Values) (T, error)) (body T, err error) {
	if strings.HasPrefix(r.URL.Path, "/v1/") {
		body, err = decodeJSON[T](r.Body)
	} else {
		body, err = decodeForm(r, fromForm)
	}
	if err != nil {
		return body, api.BadRequest(fmt.Errorf("cannot read the request: %w", err))
	}
	return body, nil
}

func decodeJSON[T any](r io.Reader) (body T, err error) {
	decoder := json.NewDecoder(r)
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&body)
	if errors.Is(err, io.EOF) {
		return body, nil
	}
	return body, err
}

func decodeForm[T any](r request, fromForm func(url.Values) (T, error)) (body T, err error) {
	if err := r.ParseForm(); err != nil {
		return body, err
	}
	return fromForm(r.PostForm)
}

// list is one page of a longer list.
type list[T any] struct {
	Items []T  `json:"items"`
	Page  int  `json:"page"`
	More  bool `json:"more"`
}

// paged loads the page that the request names. It asks for one item more than
// it shows, which tells whether more follow without counting them.
func paged[T any](r request, load func(offset, limit int) ([]T, error)) (l list[T], err error) {
	l.Page, err = param(r, "page", 1, func(s string) (int, error) { return parsePositive(s, maxPage) })
	if err != nil {
		return l, err
	}
	items, err := load((l.Page-1)*pageSize, pageSize+1)
	l.Items = append([]T{}, items[:min(len(items), pageSize)]...)
	l.More = len(items) > pageSize
	return l, err
}

// pageOf is paged for items that are already in memory.
func pageOf[T any](r request, all []T) (list[T], error) {
	return paged(r, func(offset, _ int) ([]T, error) { return all[min(offset, len(all)):], nil })
}
