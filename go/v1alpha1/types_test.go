package v1alpha1

import (
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/randfill"
	"sigs.k8s.io/yaml"
)

type fieldSchema struct {
	Type, Format         string
	Required             []string
	Enum                 []any
	Properties           map[string]fieldSchema
	Items                *fieldSchema
	AdditionalProperties *fieldSchema
}

var constants = map[reflect.Type][]any{
	reflect.TypeFor[Role]():      {RoleSource, RoleRelay, RoleSink, RoleController, RoleGateway},
	reflect.TypeFor[Transport](): {TransportTCP, TransportUDP},
	reflect.TypeFor[Presence]():  {PresencePresent, PresenceLost, PresenceDeparted},
	reflect.TypeFor[Phase]():     {PhaseOnline, PhaseSuspect, PhaseOffline, PhaseUnknown},

	reflect.TypeFor[metav1.LabelSelectorOperator](): {
		metav1.LabelSelectorOpIn, metav1.LabelSelectorOpNotIn, metav1.LabelSelectorOpExists, metav1.LabelSelectorOpDoesNotExist,
	},
}

func TestTheTypesHaveExactlyTheFieldsOfTheCRDs(t *testing.T) {
	kinds := map[string]any{"peernodes": PeerNode{}, "sites": Site{}, "sitelinks": SiteLink{}, "devices": Device{}}
	kinds["peerworkloads"] = PeerWorkload{}
	for file, kind := range kinds {
		text, err := os.ReadFile("../../crds/manifests/" + file + ".yaml")
		var crd struct {
			Spec struct {
				Versions []struct {
					Schema struct{ OpenAPIV3Schema fieldSchema }
				}
			}
		}
		if err == nil {
			err = yaml.Unmarshal(text, &crd)
		}
		if err != nil {
			t.Fatal(err)
		}
		compare(t, file, reflect.TypeOf(kind), crd.Spec.Versions[0].Schema.OpenAPIV3Schema)
	}
}

func compare(t *testing.T, path string, have reflect.Type, want fieldSchema) {
	if have.Kind() == reflect.Pointer {
		have = have.Elem()
	}
	switch kind := have.Kind(); {
	case have == reflect.TypeFor[metav1.Time]() && want.Format == "date-time":
	case have == reflect.TypeFor[runtime.RawExtension]() && want.Type == "object" && want.Properties == nil:
	case want.Type == "integer" && kind.String() == want.Format:
	case want.Type == "string" && kind == reflect.String:
		var values []any
		for _, value := range constants[have] {
			values = append(values, reflect.ValueOf(value).String())
		}
		if enum := slices.DeleteFunc(want.Enum, func(value any) bool { return value == nil }); !slices.Equal(values, enum) {
			t.Errorf("%s: the constants are %v, and the CRD has %v", path, values, enum)
		}
	case kind == reflect.Slice && want.Items != nil:
		compare(t, path, have.Elem(), *want.Items)
	case kind == reflect.Map && want.AdditionalProperties != nil:
		compare(t, path, have.Elem(), *want.AdditionalProperties)
	case kind == reflect.Struct && want.Type == "object":
		unmatched := maps.Clone(want.Properties)
		for field := range have.Fields() {
			name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			if field.Anonymous {
				continue
			}
			if slices.Contains(want.Required, name) != (options == "") {
				t.Errorf("%s.%s: exactly the fields that the CRD does not require must be left out when empty", path, name)
			}
			compare(t, path+"."+name, field.Type, unmatched[name])
			delete(unmatched, name)
		}
		if len(unmatched) > 0 {
			t.Errorf("%s lacks %v", path, slices.Sorted(maps.Keys(unmatched)))
		}
	default:
		t.Errorf("%s is a %v, and the CRD has %q %q", path, have, want.Type, want.Format)
	}
}

func TestADeepCopyIsEqualAndSharesNoMemory(t *testing.T) {
	for _, list := range lists() {
		fillJSON := func(raw *runtime.RawExtension, _ randfill.Continue) { raw.Raw = []byte("{}") }
		randfill.NewWithSeed(1).NilChance(0).NumElements(1, 2).Funcs(fillJSON).Fill(list)
		copied := list.DeepCopyObject()
		if !reflect.DeepEqual(list, copied) {
			t.Errorf("the copy of a %T differs", list)
		}
		apart(t, reflect.TypeOf(list).String(), reflect.ValueOf(list), reflect.ValueOf(copied))
	}
}

// controller-gen calls these for a user's type that has one of ours as a field. An embedded type's would compile too.
func TestEveryStructHasItsOwnDeepCopies(t *testing.T) {
	var check func(reflect.Type)
	check = func(have reflect.Type) {
		if kind := have.Kind(); kind == reflect.Pointer || kind == reflect.Slice {
			check(have.Elem())
		}
		if have.Kind() != reflect.Struct || have.PkgPath() != reflect.TypeFor[Site]().PkgPath() {
			return
		}
		pointer := reflect.PointerTo(have)
		deepCopy, hasCopy := pointer.MethodByName("DeepCopy")
		into, hasInto := pointer.MethodByName("DeepCopyInto")
		if !hasCopy || !hasInto || deepCopy.Type.Out(0) != pointer || into.Type.In(1) != pointer {
			t.Errorf("%v lacks its own DeepCopy or DeepCopyInto; run `make manifests`", have)
		}
		for field := range have.Fields() {
			check(field.Type)
		}
	}
	for _, list := range lists() {
		check(reflect.TypeOf(list))
	}
}

func lists() []runtime.Object {
	return []runtime.Object{&PeerNodeList{}, &SiteList{}, &SiteLinkList{}, &DeviceList{}, &PeerWorkloadList{}}
}

func apart(t *testing.T, path string, a, b reflect.Value) {
	switch a.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map:
		if a.IsNil() {
			return
		}
		if a.Pointer() == b.Pointer() {
			t.Errorf("%s is shared", path)
		}
		if a.Kind() == reflect.Pointer {
			apart(t, path, a.Elem(), b.Elem())
		} else if a.Kind() == reflect.Slice {
			apart(t, path, a.Index(0), b.Index(0))
		}
	case reflect.Struct:
		for field := range a.Type().Fields() {
			if field.IsExported() {
				apart(t, path+"."+field.Name, a.FieldByIndex(field.Index), b.FieldByIndex(field.Index))
			}
		}
	}
}
