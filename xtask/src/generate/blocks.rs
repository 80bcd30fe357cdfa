//! A type for each Cbox block, with a typed key for each field of either generation.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use protox::prost_reflect::{
    DescriptorPool, DynamicMessage, FieldDescriptor, Kind, MessageDescriptor, ReflectMessage,
};

use super::{camel_case, emit, open_enum, snake_case};

/// One of our own options, such as `wirestack.field`.
struct Options(Option<DynamicMessage>);

impl Options {
    fn of(all: &DynamicMessage, name: &str) -> Self {
        let extension = all.descriptor().parent_pool().get_extension_by_name(name);
        let given = extension.filter(|extension| all.has_extension(extension));
        Self(given.and_then(|extension| all.get_extension(&extension).as_message().cloned()))
    }

    fn has(&self, key: &str) -> bool {
        self.0.as_ref().is_some_and(|options| options.has_field_by_name(key))
    }

    /// The names of the enum values under `key`.
    fn names(&self, key: &str) -> Vec<String> {
        let names = || {
            let options = self.0.as_ref().filter(|_| self.has(key))?;
            let kind = options.descriptor().get_field_by_name(key)?.kind();
            let value = options.get_field_by_name(key)?.into_owned();
            let values = value.as_list().map_or_else(|| vec![value.clone()], <[_]>::to_vec);
            let name = |value: &protox::prost_reflect::Value| {
                Some(kind.as_enum()?.get_value(value.as_enum_number()?)?.name().to_owned())
            };
            values.iter().map(name).collect::<Option<Vec<_>>>()
        };
        names().unwrap_or_default()
    }

    fn name(&self, key: &str) -> String {
        self.names(key).pop().unwrap_or_default()
    }
}

#[derive(Default)]
struct Block {
    number: u32,
    interfaces: BTreeSet<String>,
    /// The method of each field, by its path.
    methods: BTreeMap<String, String>,
}

#[derive(Default)]
struct Generator {
    enums: BTreeMap<String, String>,
    /// What links lead to.
    interfaces: BTreeSet<String>,
}

impl Generator {
    /// The first generation that has a field decides its type.
    fn add_fields(
        &mut self,
        block: &mut Block,
        message: &MessageDescriptor,
        parent: &str,
        is_readonly: bool,
    ) {
        for field in message.fields() {
            let options = Options::of(&field.options(), "wirestack.field");
            let path = format!("{parent}{}", field.name());
            // A nested list is of the deprecated constraints.
            if options.has("ignored")
                || block.methods.contains_key(&path)
                || (field.is_list() && !parent.is_empty())
            {
                continue;
            }
            let is_readonly = is_readonly || options.has("readonly");
            let is_list = field.is_list()
                || field.is_map()
                || message.get_field_by_name(&format!("{}Legacy", field.name())).is_some();
            let value = match field.kind() {
                _ if is_list => "Json".into(),
                Kind::Message(inner) => {
                    self.add_fields(block, &inner, &format!("{path}/"), is_readonly);
                    continue;
                }
                _ => self.value_type(&field, &options, is_readonly),
            };
            let unit =
                Some(options.name("unit")).filter(|unit| !unit.is_empty() && value.contains("f64"));
            let unit = unit.map(|unit| format!(", in `{unit}`")).unwrap_or_default();
            let access = if is_readonly { "" } else { ", Writable" };
            let method = format!(
                "    /// The field `{path}`{unit}.\n    pub fn {}(&self) -> Key<{value}{access}> {{ Key::new(&self.0, {}, {path:?}) }}\n",
                snake_case(&path),
                block.number,
            );
            block.methods.insert(path, method);
        }
    }

    fn value_type(
        &mut self,
        field: &FieldDescriptor,
        options: &Options,
        is_readonly: bool,
    ) -> String {
        if options.has("link") {
            self.interfaces.insert(options.name("link"));
            return format!("Option<Link<interfaces::{}>>", options.name("link"));
        }
        let plain =
            match (options.name("unit").as_str(), options.name("format").as_str(), field.kind()) {
                (_, "DATETIME", _) => return "Option<Timestamp>".into(),
                (_, "HEX" | "IPV4", _) | (.., Kind::String | Kind::Bytes) => "String".into(),
                (_, "BITFIELD", _) => "u32".into(),
                ("Celsius", ..) => "Temperature".into(),
                ("DeltaCelsius", ..) => "Delta".into(),
                ("InverseCelsius", ..) => "PerDegree".into(),
                ("Millisecond" | "Second" | "Minute" | "Hour", ..) => "Duration".into(),
                (unit @ ("MilliBar" | "MilliLiter" | "Ohm" | "Volt"), ..) => {
                    camel_case(&unit.to_lowercase()) + "s"
                }
                _ if options.has("unit") || options.has("scale") => "f64".into(),
                (.., Kind::Float | Kind::Double) => "f64".into(),
                (.., Kind::Bool) => "bool".into(),
                (.., Kind::Enum(values)) => self.enumeration(&values),
                (.., Kind::Uint32 | Kind::Fixed32) => "u32".into(),
                (.., Kind::Uint64 | Kind::Fixed64) => "u64".into(),
                _ => "i32".into(),
            };
        // Firmware of 2024 can mask any measurement, and later firmware says which can be absent.
        let is_measured = options.has("scale") || field.supports_presence();
        let may_be_absent =
            (is_readonly && is_measured) || options.has("omit_if_zero") || options.has("unechoed");
        if may_be_absent { format!("Option<{plain}>") } else { plain }
    }

    fn enumeration(&mut self, values: &protox::prost_reflect::EnumDescriptor) -> String {
        let name = camel_case(values.full_name().trim_start_matches("blox."));
        let mut labels = BTreeMap::new();
        for value in &values.enum_descriptor_proto().value {
            labels.entry(i64::from(value.number())).or_insert(value.name().to_owned());
        }
        let code = open_enum(
            &name,
            &format!("The values of `{}`.", values.full_name()),
            "i32",
            &Vec::from_iter(labels),
        ) + &format!(
            "\nimpl FieldValue for {name} {{}}\n\nimpl Convert for {name} {{\n    \
                 fn from_reading(reading: &Reading) -> Option<Self> {{ Some((reading.number()? as i32).into()) }}\n    \
                 fn to_json(&self) -> Json {{ i32::from(*self).into() }}\n}}\n"
        );
        self.enums.entry(name.clone()).or_insert(code);
        name
    }

    fn block_code(&self, name: &str, block: &Block) -> String {
        let name = &*name.replace('_', "");
        let methods: String = block.methods.values().map(String::as_str).collect();
        let mut code = format!(
            "\n/// A block of the type `{name}`. Each method gives the key of a field.\n\
             #[derive(Debug, Clone, PartialEq, Eq)]\npub struct {name}(BlockRef);\n\nimpl {name} {{\n    \
             /// The block with this name or id.\n    \
             pub fn named(block: impl Into<BlockRef>) -> Self {{ Self(block.into()) }}\n{methods}}}\n\n"
        );
        for interface in &self.interfaces {
            if ["Any", name].contains(&interface.as_str()) || block.interfaces.contains(interface) {
                code += &format!(
                    "impl Implements<interfaces::{interface}> for {name} {{ fn block(&self) -> &BlockRef {{ &self.0 }} }}\n"
                );
            }
        }
        code
    }
}

/// `generations` are descriptor sets, the newest first.
pub(crate) fn run(generations: [&[u8]; 2], check: bool) -> Result<()> {
    let mut generator = Generator::default();
    let mut blocks = BTreeMap::<String, Block>::new();
    for descriptors in generations {
        for message in DescriptorPool::decode(descriptors)?.all_messages() {
            let options = Options::of(&message.options(), "wirestack.block");
            let Some(given) = &options.0 else { continue };
            let name =
                given.get_field_by_name("name").and_then(|name| name.as_str().map(String::from));
            let block = blocks.entry(name.unwrap_or_default()).or_default();
            block.number = given
                .get_field_by_name("number")
                .and_then(|number| number.as_u32())
                .unwrap_or_default();
            block.interfaces.extend(options.names("implements"));
            generator.add_fields(block, &message, "", false);
        }
    }
    let mut code = String::from(
        "//! A type for each kind of block, whose methods give [typed keys](crate::typed).\n\n\
         use std::time::Duration;\n\nuse crate::{BlockRef, Reading, typed::*};\n\n\
         /// What a [`Link`] can lead to.\npub mod interfaces {\n",
    );
    for interface in &generator.interfaces {
        code += &format!(
            "    /// Any block that serves as `{interface}`.\n    #[derive(Debug, Clone, Copy, PartialEq, Eq)]\n    pub enum {interface} {{}}\n"
        );
    }
    code += "}\n";
    code.extend(blocks.iter().map(|(name, block)| generator.block_code(name, block)));
    code.extend(generator.enums.into_values());
    emit("crates/driver/cbox/src/generated/blocks.rs", "proto", &code, check)
}
