//! The table of objects, and its file format.

use std::{borrow::Cow, sync::LazyLock};

use rustc_hash::FxHashMap;
use wirestack_core::{Error, Result, text};

use crate::{Access, DataType, Object, Oid, rows::ROWS};

const COLUMNS: [&str; 8] = ["oid", "name", "type", "unit", "access", "min", "max", "labels"];
/// A table must have the first so many of them.
const REQUIRED: usize = 3;

/// A built-in object: its id, name, type, unit, access, bounds and labels.
pub(crate) type Row = (
    u32,
    &'static str,
    DataType,
    &'static str,
    Access,
    [Option<f64>; 2],
    &'static [(i64, &'static str)],
);

static BUILTIN: LazyLock<Table> = LazyLock::new(|| {
    let object = |&(oid, name, data_type, unit, access, [min, max], labels): &Row| Object {
        oid: Oid(oid),
        name: name.into(),
        data_type,
        unit: (!unit.is_empty()).then_some(unit.into()),
        access,
        min,
        max,
        labels: labels.iter().map(|&(number, label)| (number, label.into())).collect(),
    };
    Table {
        objects: ROWS.iter().map(object).collect(),
        by_oid: ROWS
            .iter()
            .zip(0..ROWS.len() as u32)
            .map(|(row, index)| (Oid(row.0), index))
            .collect(),
        sorted_count: ROWS.len(),
        by_name: FxHashMap::default(),
    }
});

/// Objects by name and by id.
#[derive(Debug, Clone, Default)]
pub struct Table {
    objects: Vec<Object>,
    by_oid: FxHashMap<Oid, u32>,
    /// So many objects at the start are in the order of their names, and are not in `by_name`. The
    /// built-in ones are, which spares every short command the making of that index.
    sorted_count: usize,
    by_name: FxHashMap<Cow<'static, str>, usize>,
}

impl Table {
    /// The 895 objects of RCT Power's inverters.
    #[inline]
    pub fn builtin() -> &'static Self {
        &BUILTIN
    }

    /// Reads a table with a header row, separated by tabs, commas or semicolons.
    ///
    /// It needs the columns `oid`, `name` and `type`, and may have `unit`, `access` (`setting`,
    /// `action` or `secret`), `min`, `max` and `labels` (`0=Off|1=On`). Other columns are ignored,
    /// as are lines that start with `#`, and any title above the header.
    pub fn parse(source: &str) -> Result<Self> {
        let (start, delimiter) = find_header(source);
        let mut reader = reader(&source[start..], delimiter);
        let mut table = Self::default();
        let mut columns = None;
        let mut row = csv::StringRecord::new();
        while reader.read_record(&mut row).map_err(Error::input)? {
            if row.iter().all(|cell| cell.trim().is_empty()) || row[0].trim_start().starts_with('#')
            {
                continue;
            }
            let added = match &columns {
                None => find_columns(&row).map(|found| columns = Some(found)),
                Some(columns) => parse_row(
                    columns
                        .map(|index| index.and_then(|index| row.get(index)).unwrap_or("").trim()),
                )
                .and_then(|object| table.insert(object)),
            };
            added.map_err(|error| {
                // The reader's own line count leaves out blank lines before a row.
                let end = source.get(..start + reader.position().byte() as usize).unwrap_or(source);
                error.at(format_args!("line {}", end.trim_end().lines().count()))
            })?;
        }
        if table.objects.is_empty() {
            return Err(Error::input("the table has no objects"));
        }
        Ok(table)
    }

    fn insert(&mut self, object: Object) -> Result<()> {
        if let Some(twin) = self.by_oid(object.oid).or_else(|| self.by_name(&object.name)) {
            return Err(Error::input(format!(
                "{} {} is already in the table",
                twin.oid,
                text::quoted(&twin.name)
            )));
        }
        self.by_oid.insert(object.oid, self.objects.len() as u32);
        self.by_name.insert(object.name.clone(), self.objects.len());
        self.objects.push(object);
        Ok(())
    }

    /// Adds each object of `other` whose name and id are both still free.
    ///
    /// A row that takes over an id and does not say otherwise keeps the access, bounds and labels
    /// that `other` has for it, so that renaming an action does not make it repeatable.
    #[must_use]
    pub fn or(mut self, other: &Self) -> Self {
        for fallback in &other.objects {
            let Some(&index) = self.by_oid.get(&fallback.oid) else {
                let _ = self.insert(fallback.clone());
                continue;
            };
            let own = &mut self.objects[index as usize];
            let same_type = own.data_type == fallback.data_type;
            if own.access == Access::Read && (same_type || fallback.access != Access::Setting) {
                (own.access, own.min, own.max) =
                    (fallback.access, own.min.or(fallback.min), own.max.or(fallback.max));
            }
            if same_type && own.labels.is_empty() {
                own.labels.clone_from(&fallback.labels);
            }
        }
        self
    }

    /// Every object, in the order of the file.
    pub fn objects(&self) -> &[Object] {
        &self.objects
    }

    /// The object with this id.
    #[inline]
    pub fn by_oid(&self, oid: Oid) -> Option<&Object> {
        self.by_oid.get(&oid).map(|&index| &self.objects[index as usize])
    }

    /// The object with this name.
    pub fn by_name(&self, name: &str) -> Option<&Object> {
        let sorted = &self.objects[..self.sorted_count];
        let index = sorted.binary_search_by(|object| object.name().cmp(name)).ok();
        index.or_else(|| self.by_name.get(name).copied()).map(|index| &self.objects[index])
    }

    /// Finds what a person means by a name, `0x959930BF` or `0x959930BF:f32`. An id that is not in
    /// the table and has no type is taken as bytes.
    pub fn resolve(&self, point: &str) -> Result<Object> {
        if let Some(object) = self.by_name(point) {
            return Ok(object.clone());
        }
        if !point.starts_with("0x") && !point.starts_with("0X") {
            return Err(text::unknown("object", point, self.objects.iter().map(Object::name)));
        }
        let (oid, data_type) = match point.split_once(':') {
            Some((oid, data_type)) => (oid.parse()?, Some(data_type.parse()?)),
            None => (point.parse()?, None),
        };
        Ok(match (self.by_oid(oid), data_type) {
            (Some(known), Some(other)) if other != known.data_type => {
                // The bounds mean nothing under another type, so it is no longer a safe setting.
                let access =
                    if known.access == Access::Setting { Access::Read } else { known.access };
                Object { access, ..Object::new(oid, other) }
            }
            (Some(known), _) => known.clone(),
            (None, data_type) => Object::new(oid, data_type.unwrap_or(DataType::Bytes)),
        })
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// Where the header begins, and its delimiter. It is the line that names most of the required
/// columns, so that a header which lacks one still gets an error of its own.
fn find_header(source: &str) -> (usize, u8) {
    let mut best = (0, 0, b',');
    let mut start = 0;
    for line in source.split_inclusive('\n') {
        for delimiter in *b"\t;," {
            let cells = || {
                line.split(char::from(delimiter)).map(|cell| cell.trim().trim_matches('"').trim())
            };
            let is_named = |name: &&&str| cells().any(|cell| cell.eq_ignore_ascii_case(name));
            let count = COLUMNS[..REQUIRED].iter().filter(is_named).count();
            if count > best.0 && !line.trim_start().starts_with('#') {
                best = (count, start, delimiter);
            }
        }
        if best.0 == REQUIRED {
            break;
        }
        start += line.len();
    }
    (best.1, best.2)
}

fn find_columns(header: &csv::StringRecord) -> Result<[Option<usize>; 8]> {
    let columns =
        COLUMNS.map(|name| header.iter().position(|cell| cell.trim().eq_ignore_ascii_case(name)));
    match columns[..REQUIRED].iter().position(Option::is_none) {
        Some(missing) => Err(Error::input(format!(
            "the header row has no `{}` column; it needs oid, name and type",
            COLUMNS[missing]
        ))),
        None => Ok(columns),
    }
}

fn parse_row([oid, name, data_type, unit, access, min, max, labels]: [&str; 8]) -> Result<Object> {
    if name.is_empty() {
        return Err(Error::input("the name is empty"));
    }
    let oid = oid.parse()?;
    let bound = |cell: &str| (!cell.is_empty()).then(|| text::number(cell)).transpose();
    let label = |pair: &str| {
        let (number, label) =
            pair.split_once('=').ok_or_else(|| Error::input("write labels like 0=Off|1=On"))?;
        Ok((text::integer(number)?, label.trim().to_owned()))
    };
    Ok(Object {
        oid,
        name: name.to_owned().into(),
        data_type: data_type.parse()?,
        unit: (!unit.is_empty()).then(|| unit.to_owned().into()),
        access: match access.to_ascii_lowercase().as_str() {
            _ if oid == Oid::WIFI_PASSWORD => Access::Secret,
            "" | "read" => Access::Read,
            "setting" => Access::Setting,
            "action" => Access::Action,
            "secret" => Access::Secret,
            _ => {
                return Err(text::unknown(
                    "access",
                    access,
                    ["read", "setting", "action", "secret"],
                ));
            }
        },
        min: bound(min)?,
        max: bound(max)?,
        labels: labels.split_terminator('|').map(label).collect::<Result<_>>()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_builtin_table_is_whole() {
        let table = Table::builtin();
        assert_eq!(table.objects().len(), 895);
        assert!(table.objects().is_sorted_by_key(Object::name), "sort objects.tsv by name");
        assert_eq!(
            table.objects(),
            Table::parse(include_str!("../data/objects.tsv")).unwrap().objects()
        );
        assert_eq!(
            table.objects().iter().filter(|object| object.access == Access::Setting).count(),
            12
        );
        assert_eq!(table.resolve("wifi.password").unwrap().oid, Oid::WIFI_PASSWORD);
    }

    #[test]
    fn a_spreadsheet_export_reads_like_a_clean_file() {
        let clean = Table::parse("oid\tname\ttype\n0x1\ta\tf32\n").unwrap();
        let saved =
            Table::parse("\n\"Name\";Type; OID ;Note\n;;;\n# mine\na ; FLOAT;0X01;x\n").unwrap();
        assert_eq!(clean.objects(), saved.objects());
    }

    #[test]
    fn title_rows_are_skipped_whatever_they_hold() {
        let clean = "oid,name,type\n0x1,a,f32\n";
        for title in ["My OIDs; 2026\n\n", "sep=,\n\"Name\",Roof,\n,,\n", "An \"open quote\n"] {
            let titled = Table::parse(&format!("{title}{clean}")).unwrap();
            assert_eq!(titled.objects(), Table::parse(clean).unwrap().objects());
        }
        let error = Table::parse("Mine\noid;name\n0x1;a").unwrap_err().to_string();
        assert!(error.starts_with("line 2: the header row has no `type`"), "{error}");
    }

    #[test]
    fn a_bad_row_is_named_by_its_line() {
        let error =
            Table::parse("oid,name,type\n0x1,a,u8\n\n0x2,b,flaot\n").unwrap_err().to_string();
        assert!(error.starts_with("line 4: unknown type `flaot`"), "{error}");
        assert!(Table::parse("oid,name,type\n0x1,a,u8\n0x1,b,u8").is_err());
    }

    #[test]
    fn no_other_name_or_type_gets_round_the_rules() {
        let builtin = Table::builtin();
        let action = builtin.resolve("com_service").unwrap().oid;
        let renamed =
            Table::parse(&format!("oid,name,type\n{action},mine,u8")).unwrap().or(builtin);
        assert_eq!(renamed.resolve("mine").unwrap().access, Access::Action);
        assert_eq!(builtin.resolve(&format!("{action}:bytes")).unwrap().access, Access::Action);
        let setting = builtin.resolve("power_mng.soc_max").unwrap().oid;
        assert_eq!(builtin.resolve(&format!("{setting}:u32")).unwrap().access, Access::Read);
    }
}
