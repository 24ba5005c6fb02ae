package files

import "slices"

// source says where a value comes from: the first of columns that is not empty, or else derive, or else fixed.
type source struct {
	columns []int
	derive  func(cells []cell) cell
	fixed   cell
	given   bool
	// name is what a flag calls a derived value.
	name string
}

func columnSource(column int) source { return source{columns: []int{column}, given: true} }

func fixedSource(text string) source { return source{fixed: cell{text, stringCell}, given: true} }

func (s *source) isFixed() bool { return s.columns == nil && s.derive == nil }

func (s *source) read(cells []cell) cell {
	for _, column := range s.columns {
		if column < len(cells) && !cells[column].isNull() {
			return cells[column]
		}
	}
	if s.derive != nil {
		if value := s.derive(cells); !value.isNull() {
			return value
		}
	}
	return s.fixed
}

// firstOf reads the first of some sources that is not empty.
func firstOf(sources ...source) source {
	sources = slices.DeleteFunc(sources, func(s source) bool { return !s.given })
	joined := source{given: len(sources) > 0}
	for len(sources) > 0 && sources[0].derive == nil && sources[0].columns != nil {
		joined.columns = append(joined.columns, sources[0].columns...)
		sources = sources[1:]
	}
	if len(sources) > 0 {
		joined.derive = func(cells []cell) cell {
			for i := range sources {
				if value := sources[i].read(cells); value.text != "" {
					return value
				}
			}
			return cell{}
		}
	}
	return joined
}
