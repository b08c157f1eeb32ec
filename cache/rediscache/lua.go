package rediscache

import (
	"embed"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

//go:embed lua
var luaFiles embed.FS

// lua returns the named files of the folder lua, one after another.
func lua(names ...string) (text string) {
	for _, name := range names {
		content, err := luaFiles.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err) // the files are embedded, so only a misspelt name gets here
		}
		text += string(content)
	}
	return text
}

var (
	source     = numberFields(lua("struct", "codec", "counter", "exchange"))
	sourceHash = redis.NewScript(source).Hash()
)

var (
	recordDeclaration = regexp.MustCompile(`record\('(\w+)', \[\[([\w\s]+)\]\]\)`)
	fieldOfVariable   = regexp.MustCompile(`\b(\w+)\.(\w+)`)
)

// numberFields lets the script name the fields of records, as lua/codec.lua explains, and
// Redis keep them in lists: it turns c.used into c[2]. Lua builds a list in one step, but a
// table of names field by field, which makes the script a quarter slower.
func numberFields(script string) string {
	records := make(map[string][]string) // the fields, by the name of their variable
	script = recordDeclaration.ReplaceAllStringFunc(script, func(declaration string) string {
		match := recordDeclaration.FindStringSubmatch(declaration)
		variable, fields := match[1], strings.Fields(match[2])
		records[variable] = append(fields, "after")
		sameLines := strings.Repeat("\n", strings.Count(declaration, "\n")) // for Redis's error messages
		return "'<" + strings.Repeat("d", len(fields)) + "'" + sameLines
	})
	return fieldOfVariable.ReplaceAllStringFunc(script, func(use string) string {
		variable, field, _ := strings.Cut(use, ".")
		fields, isRecord := records[variable]
		if !isRecord {
			return use
		}
		place := slices.Index(fields, field)
		if place < 0 {
			panic("rediscache: the script uses " + use + ", which is no field") // in every test
		}
		return variable + "[" + strconv.Itoa(place+1) + "]"
	})
}
