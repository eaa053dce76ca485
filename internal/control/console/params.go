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

// param reads a query parameter, or returns otherwise if there is none.
func param[T any](r request, name string, otherwise T, parse func(string) (T, error)) (T, error) {
	text := r.text(name)
	if text == "" {
		return otherwise, nil
	}
	value, err := parse(text)
	if err != nil {
		return value, api.BadRequest(fmt.Errorf("%s: %w", name, err))
	}
	return value, nil
}

func (r request) text(name string) string { return strings.TrimSpace(r.URL.Query().Get(name)) }

func positive(text string, most int) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > most {
		return 0, fmt.Errorf("give a whole number from 1 to %d", most)
	}
	return n, nil
}

// decode reads a write's body: JSON for the API, and for a page a form, through fromForm.
func decode[T any](r request, fromForm func(url.Values) (T, error)) (body T, err error) {
	if strings.HasPrefix(r.URL.Path, "/v1/") {
		decoder := json.NewDecoder(r.Body)
		decoder.DisallowUnknownFields()
		err = decoder.Decode(&body)
		if errors.Is(err, io.EOF) {
			err = nil
		}
	} else if err = r.ParseForm(); err == nil {
		body, err = fromForm(r.PostForm)
	}
	if err != nil {
		return body, api.BadRequest(fmt.Errorf("cannot read the request: %w", err))
	}
	return body, nil
}

// list is one page of something longer.
type list[T any] struct {
	Items []T  `json:"items"`
	Page  int  `json:"page"`
	More  bool `json:"more"`
}

// paged loads the page that the request names. It asks for one item more than
// it shows, which tells whether more follow without counting them.
func paged[T any](r request, load func(offset, limit int) ([]T, error)) (l list[T], err error) {
	l.Page, err = param(r, "page", 1, func(s string) (int, error) { return positive(s, maxPage) })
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
