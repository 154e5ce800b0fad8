//! Separators, line ends, headers, and the lines around a table.

use ticklane_core::schema::Type;

use super::*;

/// Changes each line end that is not within quotes.
fn with_line_ends(text: &str, end: &str) -> String {
    text.replace('\n', end).replace(&format!("two{end}"), "two\n")
}

fn separated(separator: &str) -> String {
    CLEAN.replace(',', separator).replace(&format!("Lee{separator}"), "Lee,")
}

#[test]
fn separators() {
    assert_clean(CLEAN, "CSV with commas, UTF-8");
    assert_clean(separated(";"), "CSV with semicolons");
    assert_clean(separated("\t"), "CSV with tabs");
    assert_clean(separated("|"), "CSV with '|'");
    assert_clean(separated(", "), "spaces round fields trimmed");
    assert_clean(SEMICOLONS, "decimal commas: price");
    assert_clean(format!("sep=;\r\n{SEMICOLONS}"), "CSV with semicolons");
    assert_clean(format!("\u{feff}\"SEP=~\"\n{}", separated("~")), "CSV with '~'");
    assert_eq!(load("a;b, net\n1,5;2,5\n3;4\n").rows, ["1.5|2.5", "3.0|4.0"]);
    assert_eq!(load("id,tags\n1,a;b;c\n2,d;e;f\n").rows, ["1|a;b;c", "2|d;e;f"]);
    assert_eq!(load("a\tb\n\"Heroes\" live\t5\" disk\n").rows, ["\"Heroes\" live|5\" disk"]);
}

#[test]
fn line_ends() {
    for end in ["\n", "\r\n", "\r", "\r\r\n", " \n", ",\n"] {
        let text = with_line_ends(CLEAN, end);
        assert_clean(&text, "");
        assert_clean(text.trim_end(), "");
    }
    assert_clean(CLEAN.replacen('\n', "\r\n", 2) + "\x1a", "");
    assert_eq!(load("a,b\r\n\"x\r\ny\",1\r\n").rows, ["x\r\ny|1"]);
}

#[test]
fn titles_above_the_header_are_skipped() {
    let titles = [
        "Sales\n",
        "Sales report\n\n",
        "Sales, by day\n",
        "Sales report,,,,\n,,,,\n",
        "\"Best\" sales\n",
        "Exported,2026-01-01\nBy,Ann\n\n",
        "Exported,2026-01-01,,,\nBy,Ann,,,\n",
        "# made by a, b, c, d, e\n",
        "Who,,What,,State\n",
        "Sales, north, by day, March, 2026\n",
        "Sales, north, by day, net, draft\n\n",
    ];
    for title in titles {
        assert_clean(format!("{title}{CLEAN}"), &format!("header on line {}", title.lines().count() + 1));
    }
    assert_clean(format!("\n\n{CLEAN}"), "");
    assert_clean(format!("sep=;\nUmsatz, 2026\n{SEMICOLONS}"), "header on line 3");
    assert_clean(format!("Umsatz, 2026\n{SEMICOLONS}"), "header on line 2");
    for title in ["People\n", "All people\n\n", "People,\n"] {
        let table = load(format!("{title}name,city\nAnn,Rome\nBob,Oslo\n"));
        assert_eq!((table.columns.as_str(), table.rows.len()), ("name TEXT, city TEXT", 2), "{title:?}");
    }
    assert_eq!(load("Exported,2026-01-01\nBy,Ann\n\nname,age\nBob,3\n").rows, ["Bob|3"]);
    assert_eq!(load("Prices of today\n\nprice\n1\n2\n").columns, "price BIGINT");
}

#[test]
fn an_ambiguous_header_names_the_flag() {
    assert_rejected("tags\na;b\nc;d\n", "--header-line 1 or --header-line 2");
    assert_rejected("name,age\nAnn,3\n\nBob,unknown\nCy,4\n", "--header-line 1 or --header-line 4");
    assert_rejected("a,b\nx,y,z\np,q,r\n", "--header-line 1 or --header-line 2");
    for text in ["Report,2026\nid,name\n1,Ann\n", "Sales, north\nid,name\n1,Ann\n", "my code\nA\n1\n2\n"] {
        assert_rejected(text, "--header-line 1 or --header-line 2");
    }
    assert_rejected("People\n\nname\nAnn\n", "--header-line 1 or --header-line 3");
    assert_eq!(load("#,name,age\nx,Ann,unknown\ny,Bob,3\nz,Cy,4\n").rows.len(), 3);
    let line = |line| ReadOptions { header_line: Some(line), ..ReadOptions::default() };
    assert_eq!(load_as("tags\na;b\nc;d\n", line(1)).rows, ["a;b", "c;d"]);
    assert_eq!(load_as("tags\na;b\nc;d\n", line(2)).rows, ["c|d"]);

    for text in ["1,Ann\n2,Bob\n", "Ann,2020\nBob,2021\n", "Ann,2026-01-01\nBob,2026-01-02\n"] {
        assert_rejected(text, "--no-header");
        let table = load_as(text, ReadOptions { no_header: true, ..ReadOptions::default() });
        assert_eq!(table.rows, text.replace(',', "|").lines().collect::<Vec<_>>());
        assert!(table.columns.starts_with("column1 "));
    }
    let columns = [Column::new("id", Type::Int8, false), Column::new("name", Type::Text, true)];
    let options = ReadOptions { no_header: true, ..ReadOptions::default() };
    assert_eq!(load_with("1,Ann\n", &options, Some(&columns), 0).unwrap().rows, ["1|Ann"]);
    assert_eq!(load("land,2020,2021\nPeru,5,6\n").columns, "land TEXT, \"2020\" BIGINT, \"2021\" BIGINT");
}

#[test]
fn names() {
    for header in ["ID,NAME,Price,Day,paiD", " id , name,price\u{a0},day ,paid ", "\"id\",\" Name\n\",price,day,paid"] {
        assert_clean(CLEAN.replacen("id,name,price,day,paid", header, 1), "");
    }
    assert_eq!(
        load(",Unit Price,a,a,b,B\n0,1,2,3,4,5\n").columns.replace(" BIGINT", ""),
        "column1, \"Unit Price\", a, a_4, b, \"B\""
    );
    assert_eq!(load("a,b,\nx,1,\ny,2,note\n").rows, ["x|1|∅", "y|2|note"]);
}

#[test]
fn empty_rows_and_repeated_headers_are_skipped() {
    assert_clean(CLEAN.replace("\n2,", "\n\n  \n,,,,\n,,\n2,") + ",,,,\n\n", "6 empty rows skipped");
    assert_clean(format!("{SEMICOLONS};;;;\n"), "1 empty row skipped");
    assert_clean(CLEAN.replace("\n2,", "\n\u{feff}id,name,price,day,paid\n2,"), "1 repeated header skipped");
    assert_clean(format!(",,,,,\n,{}", with_line_ends(CLEAN.trim_end(), "\n,")), "");
    assert_eq!(load("a,b\n").columns, "a TEXT, b TEXT");
    assert_eq!(load("a,b\nx,y\na,b\n").rows, ["x|y", "a|b"]);
    assert_eq!(load("a,b\n1,2,\n3,4,\n").rows, ["1|2", "3|4"]);
    assert_eq!(load("a,b,\n1,2\n3,4\n").rows, ["1|2", "3|4"]);
    assert_eq!(load("a\nx\n\n\"\"\ny\n\n").rows, ["x", "", "y"]);
    assert_eq!(
        load_as("a\nx\n\ny\n", ReadOptions { keep_empty_rows: true, ..ReadOptions::default() }).rows,
        ["x", "∅", "y"]
    );

    let totals = format!("{CLEAN}Total,,1247,,\n");
    assert!(load(&totals).notes.contains("line 7 looks like totals, but counts as a row; --last-line 6"));
    assert_eq!(load_as(totals, ReadOptions { last_line: Some(6), ..ReadOptions::default() }).rows, ROWS);
}

#[test]
fn text_stays_as_it_is() {
    assert_eq!(load("a,b\n,1\n\"\",2\n x ,3\nNA,4\n\\N,5\n").rows, ["∅|1", "|2", " x |3", "NA|4", "\\N|5"]);
    let options = ReadOptions { nulls: vec!["-".into(), "-999".into()], ..ReadOptions::default() };
    assert_eq!(load_as("a,b\n-,-999\n\"-\",\"-\"\nx,1\n", options).rows, ["∅|∅", "-|∅", "x|1"]);
}

#[test]
fn errors_name_their_line() {
    for end in ["\n", "\r\n", "\r"] {
        assert_rejected("a,b\n\"x\n\",2\n\n3\n".replace('\n', end), "line 5 has 1 field, but the header has 2");
    }
    assert_rejected("a,b\n1,2,3\n4,5,6\n", "line 2 has 3 fields");
    assert_rejected("a,b,c\n1,2\n4,5\n", "line 2 has 2 fields");
    assert_rejected("id,name,note\n1,x,y\n2,Lee, Al,\n3,x,y\n", "line 3 has 4 fields");
    assert_rejected("name\nAnn\nLee, Al\nBob\n", "line 3 has 2 fields");
    assert_rejected("a,b\n1,2\n3,\"4\n5,6\n", "line 3: a quote is opened and not closed");
    assert_rejected("a,b\n1,\"say \\\"hi\\\"\"\n", "line 2: text follows a closing quote");
    assert_rejected("", "it is empty");
    assert_rejected("\u{feff}\n,,\n", "it is empty");
}

/// The rows differ in length, so that each kind of byte falls on the edge of a chunk somewhere.
#[test]
fn a_long_file_can_be_resumed_at_any_row() {
    let row = |n: usize| {
        format!("{n},\"é{}\r\n\"\"\"\r\n{}", "x".repeat(n % 7), if n.is_multiple_of(9) { "\r\n" } else { "" })
    };
    let text = "n,s\r\n".to_owned() + &(0..70_000).map(row).collect::<String>();
    let expected: Vec<_> = (0..70_000).map(|n| format!("{n}|é{}\r\n\"", "x".repeat(n % 7))).collect();
    assert!(load(&text).rows == expected);
    let rest = load_with(utf16(&text, u16::to_le_bytes), &ReadOptions::default(), None, 40_001).unwrap();
    assert!(rest.rows == expected[40_001..]);
    assert_rejected(text.clone() + "x", &format!("line {} has 1 field", text.lines().count() + 1));
}
