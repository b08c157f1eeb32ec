package postgres

import (
	"context"
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/apikey/apikey/internal/sqlstore"
)

// charset is the set of characters that a database can hold, where its encoding
// is not UTF8. Such a server refuses a whole statement for one character that it
// lacks, so one odd URL would stop all usage from being stored.
//
// Every text parameter therefore has those characters escaped, and every text
// that is read has them put back. All other text is stored as it is. A nil
// charset holds everything, and changes nothing.
type charset struct {
	name string
	has  map[rune]bool // beyond ASCII
}

// An escape is the control character SUB, and the code point in six hex digits.
const escapeMark = '\x1a'

var escapePattern = regexp.MustCompile(string(escapeMark) + `[0-9a-f]{6}`)

// probeCharset tries each character on the server, whose tables are the ones
// that count, and leaves those that come back whole in a setting. No encoding
// of one byte has a character past U+25FF.
const probeCharset = `DO $$
DECLARE
	utf8 bytea;
	kept bytea[];
BEGIN
	FOR c IN 128..CASE pg_encoding_max_length(pg_char_to_encoding(getdatabaseencoding())) WHEN 1 THEN 9727 ELSE 65535 END LOOP
		utf8 := decode(to_hex(CASE
			WHEN c < 2048 THEN x'c080'::int | (c >> 6 << 8) | (c & 63)
			ELSE x'e08080'::int | (c >> 12 << 16) | ((c >> 6 & 63) << 8) | (c & 63) END), 'hex');
		BEGIN
			IF convert_to(convert_from(utf8, 'UTF8'), 'UTF8') = utf8 THEN
				kept := array_append(kept, utf8);
			END IF;
		EXCEPTION WHEN untranslatable_character OR character_not_in_repertoire THEN
			NULL;
		END;
	END LOOP;
	PERFORM set_config('apikey.charset', (SELECT encode(string_agg(k, ''), 'hex') FROM unnest(kept) k), true);
END $$`

func learnCharset(ctx context.Context, db *database, name string) (*charset, error) {
	s := newSession(ctx, db.conns, forReport, db.begin+"; "+probeCharset)
	defer s.close()
	kept, err := sqlstore.SelectOne[string](ctx, transaction{db, s},
		"SELECT convert_from(decode(current_setting('apikey.charset'), 'hex'), 'UTF8')")
	if err != nil {
		return nil, fmt.Errorf("list the characters of %s: %w", name, err)
	}
	c := &charset{name: name, has: make(map[rune]bool)}
	for _, r := range kept {
		c.has[r] = true
	}
	return c, nil
}

// lacks reports whether r must be escaped. The mark must, or text that looks
// like an escape would come back as something else.
func (c *charset) lacks(r rune) bool {
	if r < utf8.RuneSelf {
		return r == escapeMark
	}
	return !c.has[r]
}

// check is [store.TextChecker.CheckText].
func (c *charset) check(text string) error {
	if c == nil {
		return nil
	}
	for _, r := range text {
		if c.lacks(r) {
			return fmt.Errorf("must not hold %q, which the database's encoding, %s, lacks", r, c.name)
		}
	}
	return nil
}

func (c *charset) escape(text string) string {
	if !strings.ContainsFunc(text, c.lacks) {
		return text
	}
	var escaped []byte
	for _, r := range text {
		if c.lacks(r) {
			escaped = fmt.Appendf(escaped, "%c%06x", escapeMark, r)
		} else {
			escaped = utf8.AppendRune(escaped, r)
		}
	}
	return string(escaped)
}

func unescape(text string) string {
	if !strings.ContainsRune(text, escapeMark) {
		return text
	}
	return escapePattern.ReplaceAllStringFunc(text, func(escape string) string {
		r, _ := strconv.ParseInt(escape[1:], 16, 32) // The pattern has checked the digits.
		return string(rune(r))
	})
}

// escapeArgs returns a statement's parameters with their text escaped.
func (c *charset) escapeArgs(args []any) []any {
	if c == nil {
		return args
	}
	escaped := make([]any, len(args))
	for i, arg := range args {
		escaped[i] = c.escapeArg(arg)
	}
	return escaped
}

func (c *charset) escapeArg(arg any) any {
	if texts, ok := arg.(textArray); ok {
		escaped := make(textArray, len(texts))
		for i, text := range texts {
			escaped[i] = c.escape(text)
		}
		return escaped
	}
	if v := reflect.ValueOf(arg); v.Kind() == reflect.String {
		return c.escape(v.String())
	}
	return arg
}

// unescapeRows restores the text in rows that were scanned into dest.
func (c *charset) unescapeRows(dest any) {
	if c != nil {
		unescapeValue(reflect.ValueOf(dest))
	}
}

func unescapeValue(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		unescapeValue(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			unescapeValue(v.Field(i))
		}
	case reflect.Slice:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			return // a blob
		}
		for i := range v.Len() {
			unescapeValue(v.Index(i))
		}
	case reflect.String:
		if v.CanSet() {
			v.SetString(unescape(v.String()))
		}
	case reflect.Interface:
		if v.CanSet() && v.Elem().Kind() == reflect.String {
			v.Set(reflect.ValueOf(unescape(v.Elem().String())))
		}
	}
}
