package clientgen

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

// optionConstants has, for each parameter that the client takes as an Option, the constant that names it there.
var optionConstants = map[string]string{
	"Idempotency-Key": "keyHeader",
	"If-Match":        "ifMatchHeader",
	"If-None-Match":   "ifNoneMatchHeader",
	"dry_run":         "dryRunParameter",
}

// pagingParameters are set by the client's List and Events.
var pagingParameters = []string{"limit", "cursor", "wait"}

var pathVariable = regexp.MustCompile(`\{\w+\}`)

// method is a method of the client, as it is put together.
type method struct {
	huma.Operation
	name      string
	arguments []string
	// request has the fields of its Request, and extras the other fields of its operation.
	request, extras []string
	// body is the argument that is sent as JSON, if there is one.
	body string
}

func (g *generator) addMethod(operation *huma.Operation) {
	m := &method{Operation: *operation}
	m.name = cmp.Or(methodNames[m.OperationID], exported(m.OperationID))
	m.request = []string{"Method: http.Method" + exported(strings.ToLower(m.Method))}
	m.addPath()
	g.addBody(m)
	params := g.addQuery(m)
	g.addOptions(m)
	results, statements := g.implement(m)

	description := fmt.Sprintf("%s calls %s %s. %s\n\n%s", m.name, m.Method, m.Path, sentence(m.Summary),
		sentence(cmp.Or(m.Description, "It needs no token")))
	signature := fmt.Sprintf("func (c *Client) %s(%s) %s {", m.name, strings.Join(m.arguments, ", "), results)
	if len(signature) > 120 {
		signature = fmt.Sprintf("func (c *Client) %s(\n%s,\n) %s {", m.name, strings.Join(m.arguments, ", "), results)
	}
	g.methods[m.name] = params + comment(description) + signature + "\n" + statements + "\n}\n"
}

func (m *method) parameter(in, name string) *huma.Param {
	index := slices.IndexFunc(m.Parameters, func(p *huma.Param) bool { return p.In == in && p.Name == name })
	if index < 0 {
		return nil
	}
	return m.Parameters[index]
}

func (m *method) addPath() {
	var names []string
	pattern := pathVariable.ReplaceAllStringFunc(m.Path, func(variable string) string {
		name := strings.Trim(variable, "{}")
		if m.parameter("path", name).Schema.Type == huma.TypeInteger {
			m.arguments = append(m.arguments, name+" int")
			names = append(names, "strconv.Itoa("+name+")")
		} else {
			m.arguments = append(m.arguments, name+" string")
			names = append(names, name)
		}
		return "{}"
	})
	if len(names) == 0 {
		m.request = append(m.request, fmt.Sprintf("Path: %q", pattern))
		return
	}
	m.request = append(m.request, fmt.Sprintf("Path: Path(%q, %s)", pattern, strings.Join(names, ", ")))
}

func (g *generator) addBody(m *method) {
	if m.RequestBody == nil {
		return
	}
	name := bodyNames[m.OperationID]
	if sent := g.jsonType(m.RequestBody.Content); name == "" && sent != nil {
		name = g.typeName(sent)
	}
	if name != "" {
		m.body = "request"
		m.arguments = append(m.arguments, "request "+name)
		return
	}
	m.Summary = sentence(m.Summary) + " The body's type is " +
		strings.Join(slices.Sorted(maps.Keys(m.RequestBody.Content)), " or ")
	m.arguments = append(m.arguments, "body Body")
	m.request = append(m.request, "Body: body")
	// Every route that reads its own body takes usage.
	m.extras = append(m.extras, "countsOnce: true")
}

// jsonType returns the type of content that is a JSON object, or else nil.
func (g *generator) jsonType(content map[string]*huma.MediaType) reflect.Type {
	media := content["application/json"]
	if media == nil || media.Schema == nil || media.Schema.Ref == "" {
		return nil
	}
	return g.schemas.TypeFromRef(media.Schema.Ref)
}

// addQuery returns the declaration of the method's struct of query parameters, if it has any.
// A list always has one, so that it can gain a filter without breaking its callers.
func (g *generator) addQuery(m *method) string {
	list := m.parameter("query", "cursor") != nil
	var fields, statements strings.Builder
	for _, p := range m.Parameters {
		paging := list && slices.Contains(pagingParameters, p.Name)
		if p.In != "query" || optionConstants[p.Name] != "" || paging {
			continue
		}
		kind, statement := g.queryField(m, p)
		fmt.Fprintf(&fields, "%s%s %s\n", comment(describeParameter(p)), exported(p.Name), kind)
		statements.WriteString(statement + "\n")
	}
	if fields.Len() == 0 && !list {
		return ""
	}
	name := strings.Replace(m.name, "Encoded", "", 1) + "Params"
	m.arguments = append(m.arguments, "params "+name)
	m.request = append(m.request, "Query: params.query()")
	return fmt.Sprintf("// %s are the parameters of %s.\ntype %[1]s struct {\n%[3]s}\n\n", name, m.name, &fields) +
		fmt.Sprintf("func (p %s) query() url.Values {\nquery := parameters{}\n%sreturn url.Values(query)\n}\n\n",
			name, &statements)
}

// queryField returns a parameter's type, and the statement that adds it to a query.
func (g *generator) queryField(m *method, p *huma.Param) (kind, statement string) {
	add := func(function, value string) string {
		return fmt.Sprintf("query.%s(%q, "+value+")", function, p.Name, "p."+exported(p.Name))
	}
	named := parameterTypes[m.OperationID+" "+p.Name]
	switch {
	case named != "":
		return named, add("text", "string(%s)")
	case p.Schema.Type == huma.TypeString:
		return "string", add("text", "%s")
	case p.Schema.Type == huma.TypeArray:
		return "[]string", add("text", "%s...")
	case p.Schema.Type == huma.TypeBoolean:
		return "bool", add("flag", "%s")
	case p.Schema.Type == huma.TypeInteger && p.Schema.Default != nil:
		return "*int", add("optionalNumber", "%s")
	case p.Schema.Type == huma.TypeInteger:
		return "int", add("number", "%s")
	}
	g.fail("%s: the client can't send the %s %s", m.OperationID, p.Schema.Type, p.Name)
	return "", ""
}

func describeParameter(p *huma.Param) string {
	text := sentence(cmp.Or(p.Description, p.Schema.Description))
	if len(p.Schema.Enum) > 0 {
		text += " One of: " + strings.ReplaceAll(strings.Trim(fmt.Sprint(p.Schema.Enum), "[]"), " ", ", ") + "."
	}
	if p.Schema.Default != nil {
		text += fmt.Sprintf(" Default: %v.", p.Schema.Default)
	}
	if p.Required {
		text += " Required."
	}
	return text
}

func (g *generator) addOptions(m *method) {
	var takes []string
	for _, p := range m.Parameters {
		if constant := optionConstants[p.Name]; constant != "" {
			takes = append(takes, constant)
		} else if p.In == "header" {
			g.fail("%s: the client has no Option for the header %s", m.OperationID, p.Name)
		}
	}
	if len(takes) > 0 {
		slices.Sort(takes)
		m.extras = append(m.extras, "takes: []string{"+strings.Join(takes, ", ")+"}")
	}
}

// answerType returns the type of a JSON answer, or else nil.
func (g *generator) answerType(m *method) reflect.Type {
	for _, status := range slices.Sorted(maps.Keys(m.Responses)) {
		if strings.HasPrefix(status, "2") {
			return g.jsonType(m.Responses[status].Content)
		}
	}
	return nil
}

func (m *method) answersObject() bool {
	success := m.Responses["200"]
	if success == nil || success.Content["application/json"] == nil {
		return false
	}
	return success.Content["application/json"].Schema.Type == huma.TypeObject
}

// implement adds a method's last arguments, and returns its results and its statements.
func (g *generator) implement(m *method) (results, statements string) {
	statements = "r := Request{\n" + strings.Join(m.request, ",\n") + ",\n}\n"
	answer := g.answerType(m)
	if answer != nil && m.parameter("query", "cursor") != nil {
		items, _ := answer.FieldByName("Items")
		results = "List[" + g.typeName(items.Type.Elem()) + "]"
		if m.parameter("query", "wait") == nil {
			return results, statements + "return " + results + "{c, r}"
		}
		events := "Events" + strings.TrimPrefix(results, "List")
		return events, statements + "return " + events + "{" + results + "{c, r}}"
	}

	m.arguments = slices.Insert(m.arguments, 0, "ctx context.Context")
	options := "nil"
	if m.Method != http.MethodGet {
		m.arguments = append(m.arguments, "options ...Option")
		options = "options"
	}
	name := answerNames[m.OperationID]
	if name == "" && answer != nil {
		name = g.typeName(answer)
	}
	if name == "" && m.answersObject() {
		g.fail("%s: its answer has no Go type of its own: name the client's in answerNames", m.OperationID)
	}
	if name == "" && m.Method == http.MethodGet {
		m.Summary = sentence(m.Summary) + " Close the Download"
		return "(*Download, error)", statements + "return c.download(ctx, r)"
	}
	statements += "op := operation{" + strings.Join(append([]string{"Request: r"}, m.extras...), ", ") + "}\n"
	switch {
	case name == "" && m.body != "":
		g.fail("%s: the client can't send JSON to a route that answers none", m.OperationID)
		return "", ""
	case name == "" && m.Responses["204"] != nil:
		return "error", statements + "_, err := c.perform(ctx, op, options)\nreturn err"
	case name == "":
		return "(Response, error)", statements + "return c.perform(ctx, op, options)"
	case m.body != "":
		return "(" + name + ", error)", statements + "return callWith[" + name + "](ctx, c, op, request, options)"
	}
	return "(" + name + ", error)", statements + "return call[" + name + "](ctx, c, op, " + options + ")"
}
