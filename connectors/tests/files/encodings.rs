//! A text file is decoded correctly, or the user is told of `--encoding`.

use encoding_rs::{EUC_KR, Encoding, GBK, MACINTOSH, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use super::*;

fn with_encoding(label: &str) -> ReadOptions {
    ReadOptions { encoding: Some(label.into()), ..ReadOptions::default() }
}

/// A file of one row, whose first value is `text`.
fn file_with(text: &str, encoding: &'static Encoding) -> Vec<u8> {
    let file = format!("text,n\n{text},1\n");
    let (bytes, _, has_errors) = encoding.encode(&file);
    assert!(!has_errors, "{text}");
    bytes.into_owned()
}

#[test]
fn a_byte_order_mark_names_the_encoding() {
    for text in [CLEAN, SEMICOLONS] {
        let marked = format!("\u{feff}{text}");
        assert_clean(&marked, "UTF-8");
        assert_clean(utf16(&marked, u16::to_le_bytes), "UTF-16LE");
        assert_clean(utf16(&marked, u16::to_be_bytes), "UTF-16BE");
    }
}

#[test]
fn utf16_needs_no_byte_order_mark() {
    let tabs = CLEAN.replace(',', "\t").replace("Lee\t", "Lee,");
    for text in [CLEAN, &tabs] {
        assert_clean(utf16(text, u16::to_le_bytes), "UTF-16LE");
        assert_clean(utf16(text, u16::to_be_bytes), "UTF-16BE");
    }
}

#[test]
fn utf8_holds_any_script() {
    let texts = [
        "Zoë",
        "Zoe\u{308}",
        "Москва",
        "北京市",
        "東京都表ソ",
        "서울",
        "👩‍💻 ✅",
        "5 ℃ 3 µm № 7",
        "\x1b[32mok\x1b[0m",
        "a\0",
    ];
    for text in texts {
        let table = load(format!("text,n\n{text},1\n"));
        assert_eq!((table.rows, table.notes.as_str()), (vec![format!("{text}|1")], "CSV with commas, UTF-8"));
    }
}

/// The sample and the chunks end at each byte of a character in turn.
#[test]
fn a_long_line_of_utf8_is_not_misjudged_where_it_is_cut() {
    for padding in ["", "x", "xx"] {
        let text = format!("{padding}{}", "東".repeat(100_000));
        assert!(load(format!("text,n\n{text},1\n")).rows == [format!("{text}|1")]);
    }
}

#[test]
fn short_western_files_are_windows_1252() {
    assert_clean(WINDOWS_1252.encode(SEMICOLONS).0, "windows-1252");
    let texts = "Zoë|café|Müller €|£5|½|20°C|m²|Größe|d’été|“x”|a – b|São Paulo|Muñoz|¿Qué?|Søren|Ærø|Jyväskylä|Città|è|\
        œuf|JOSÉ|Þórður|naïve|a\u{a0}b|©2026|Acme™|1º|Škoda|±5|¥5|Ø|Île|«oui»|CONCEIÇÃO|Määrä";
    for text in texts.split('|') {
        assert_eq!(load(file_with(text, WINDOWS_1252)).rows, [format!("{text}|1")]);
    }
    assert_eq!(load(WINDOWS_1252.encode("a,b\nÄÖÜäöüß,“d’été”").0).rows, ["ÄÖÜäöüß|“d’été”"]);
    assert_eq!(load(b"n,text\n1,caf\xe9").rows, ["1|café"]);
    let late = [b"a,b\n", &b"x,1\n".repeat(100_000)[..], b"caf\xe9,2"].concat();
    assert_eq!(load(late).rows.last().unwrap(), "café|2");
}

#[test]
fn a_stray_byte_in_utf8_names_its_line() {
    let bytes = [CLEAN.as_bytes(), b"5,caf\xe9,,,\n"].concat();
    assert_rejected(&bytes, "line 7 is not UTF-8");
    assert_rejected(&bytes, "--encoding");
}

#[test]
fn any_other_guess_needs_the_option() {
    let cases = [(WINDOWS_1251, "Москва"), (SHIFT_JIS, "東京都"), (GBK, "北京市"), (EUC_KR, "서울특별시")];
    for (encoding, text) in cases {
        let bytes = file_with(text, encoding);
        assert_rejected(&bytes, &format!("--encoding {} or windows-1252", encoding.name()));
        assert_eq!(load_as(bytes, with_encoding(encoding.name())).rows, [format!("{text}|1")]);
    }
    // Acting on this guess would garble the text.
    let micrograms = [b"n,unit\n", &b"1,\xb5g\n".repeat(30)[..]].concat();
    assert_rejected(&micrograms, "--encoding Big5 or windows-1252");
    assert_eq!(load_as(micrograms, with_encoding("windows-1252")).rows, ["1|µg"; 30]);
}

#[test]
fn a_guess_of_windows_1252_shows_its_characters() {
    for (encoding, text, shown) in
        [(WINDOWS_1252, "Zoë", "ë"), (MACINTOSH, "Orléans", "Ž"), (WINDOWS_1250, "Dvořák", "áø")]
    {
        let bytes = file_with(text, encoding);
        let notes = load(&bytes).notes;
        assert!(notes.contains(&format!("the characters {shown:?}; if they are wrong, give --encoding")), "{notes}");
        let table = load_as(bytes, with_encoding(encoding.name()));
        assert_eq!(table.rows, [format!("{text}|1")]);
        assert!(!table.notes.contains("guess"), "{}", table.notes);
    }
}
