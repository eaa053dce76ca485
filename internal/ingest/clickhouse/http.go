package clickhouse

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// queryTimeout ends a query that hangs, so that the schedule can try again.
const queryTimeout = 20 * time.Minute

// A redirect is not followed, since it would turn the POST into a GET without its tables.
var client = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

// query is a statement with its parameters, and with small tables that are sent along.
type query struct {
	sql        string
	parameters map[string]string
	tables     []sentTable
}

// sentTable is what ClickHouse calls external data: a table that exists for one query.
type sentTable struct {
	name, structure string
	rows            [][]any
}

// eachRow runs a query, and decodes each row into a T by the names of its columns.
func eachRow[T any](ctx context.Context, address string, q query, each func(T) error) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	req, err := q.request(ctx, address)
	if err != nil {
		return err
	}
	resp, err := client.Do(req)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("reach ClickHouse at %s: %w", req.URL.Host, withURL.Err) // the URL may hold a password
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("ClickHouse answered %s: %s", resp.Status, excerpt(resp.Body))
	}
	// A query that fails after its first rows has already answered 200. The
	// error then follows those rows, as text or as a row of its own.
	body := bufio.NewReader(resp.Body)
	for {
		line, err := body.ReadBytes('\n')
		if len(line) == 0 && errors.Is(err, io.EOF) {
			return nil
		}
		var row T
		if err != nil || bytes.HasPrefix(line, []byte(`{"exception"`)) || json.Unmarshal(line, &row) != nil {
			rest := excerpt(io.MultiReader(bytes.NewReader(line), body))
			return errors.Join(fmt.Errorf("ClickHouse broke off its answer: %s", rest), err)
		}
		if err := each(row); err != nil {
			return err
		}
	}
}

// excerpt returns the start of an answer on one line, for a message.
func excerpt(r io.Reader) string {
	const maxBytes = 600
	text, _ := io.ReadAll(io.LimitReader(r, maxBytes)) // whatever came before an error is still worth showing
	return strings.Join(strings.Fields(string(text)), " ")
}

// escapeParameter protects what ClickHouse would read as an escape or as the end of a value.
var escapeParameter = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`)

func (q query) request(ctx context.Context, address string) (*http.Request, error) {
	target, err := url.Parse(address)
	if err != nil {
		return nil, errors.New("the ClickHouse URL is not valid")
	}
	values := target.Query()
	values.Set("query", q.sql+" FORMAT JSONEachRow")
	for name, value := range q.parameters {
		values.Set("param_"+name, escapeParameter.Replace(value))
	}
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	for _, table := range q.tables {
		values.Set(table.name+"_structure", table.structure)
		values.Set(table.name+"_format", "JSONCompactEachRow")
		file, err := form.CreateFormFile(table.name, table.name)
		if err != nil {
			return nil, err
		}
		for _, row := range table.rows {
			if err := json.NewEncoder(file).Encode(row); err != nil {
				return nil, err
			}
		}
	}
	target.RawQuery = values.Encode()
	if len(q.tables) == 0 {
		return http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	}
	if err := form.Close(); err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), &body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", form.FormDataContentType())
	return req, nil
}
