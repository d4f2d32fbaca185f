import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { ROOT } from '../support/needs.js';

const INDEX = 'docs/README.md';
const pages = readdirSync(join(ROOT, 'docs'), { recursive: true })
  .filter((name) => name.endsWith('.md'))
  .map((name) => join('docs', name));

/** Without its code blocks, where a comment looks like a heading. */
const proseOf = (page) => readFileSync(join(ROOT, page), 'utf8').replace(/^ *```[^]*?^ *```$/gm, '');

/** As GitHub derives them from headings. */
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.+)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

const relativeLinksOf = (page) =>
  [...proseOf(page).matchAll(/\]\((?![a-z]+:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, anchor]) => ({
    file: path ? join(dirname(page), path) : page,
    anchor,
  }));

const resolves = ({ file, anchor }) =>
  existsSync(join(ROOT, file)) && (anchor === undefined || anchorsOf(file).includes(anchor));

it.each(['README.md', ...pages])('%s links only to files and headings that exist', (page) => {
  expect(relativeLinksOf(page).filter((link) => !resolves(link))).toEqual([]);
});

it('lists every page in the index', () => {
  const listed = new Set(relativeLinksOf(INDEX).map(({ file }) => file));
  expect([INDEX, ...listed].sort()).toEqual(pages.toSorted());
});
