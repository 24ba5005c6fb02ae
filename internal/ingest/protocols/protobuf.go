package protocols

import (
	"errors"

	"google.golang.org/protobuf/encoding/protowire"
)

var errNotProtobuf = errors.New("it is not valid protobuf")

// fields visits a protobuf message's fields, each with its bytes or its number.
func fields(message []byte, visit func(protowire.Number, []byte, uint64) error) error {
	for len(message) > 0 {
		number, kind, size := protowire.ConsumeTag(message)
		if size < 0 {
			return errNotProtobuf
		}
		var data []byte
		var value uint64
		message = message[size:]
		switch kind {
		case protowire.BytesType:
			data, size = protowire.ConsumeBytes(message)
		case protowire.VarintType:
			value, size = protowire.ConsumeVarint(message)
		case protowire.Fixed64Type:
			value, size = protowire.ConsumeFixed64(message)
		default:
			size = protowire.ConsumeFieldValue(number, kind, message)
		}
		if size < 0 {
			return errNotProtobuf
		}
		if err := visit(number, data, value); err != nil {
			return err
		}
		message = message[size:]
	}
	return nil
}
