// Lays out the files of one package, as they will be installed.
import {
  chmodSync,
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { COMMON, PACKAGES } from '../packages.js';
import { buildAddon } from './addons.js';
import { bundledLicences, componentList, modulesIn } from './components.js';
import { manualPage } from './manual.js';
import { fetchNode } from './node.js';
import { digest, readJson, readText, run } from './tools.js';

const KBM = 'usr/lib/kbm';
const json = (value) => `${JSON.stringify(value, null, 2)}\n`;
export const gzip = (text) => gzipSync(text, { level: 9 });

export class Tree {
  constructor(root) {
    this.root = root;
  }

  #prepare(path) {
    mkdirSync(dirname(join(this.root, path)), { recursive: true });
    return join(this.root, path);
  }

  write(path, content, mode = 0o644) {
    writeFileSync(this.#prepare(path), content, { mode });
  }

  /** Without a `mode`, a script is executable and nothing else is. */
  copy(path, from, mode) {
    if (statSync(from).isDirectory()) {
      for (const name of readdirSync(from)) this.copy(join(path, name), join(from, name), mode);
      return;
    }
    copyFileSync(from, this.#prepare(path));
    chmodSync(join(this.root, path), mode ?? (readText(from).startsWith('#!') ? 0o755 : 0o644));
  }

  /** Sorted, with folders before what is in them. */
  list() {
    return readdirSync(this.root, { recursive: true })
      .sort()
      .map((path) => ({ path, stats: statSync(join(this.root, path)) }));
  }

  digest() {
    return digest(
      this.list().flatMap(({ path, stats }) => [
        `${path} ${stats.mode}`,
        stats.isFile() ? readFileSync(join(this.root, path)) : '',
      ]),
    );
  }
}

/** A bare name would be looked for in /usr/local/bin first, where an installation from npm may have left its own. */
export const packagedUnit = (text) => text.replace(/^ExecStart=(?=kbm)/gm, '$&/usr/bin/');

const helpCache = new Map();

function addCommand(tree, command, allCode, { version, date }) {
  const { bin } = readJson('package.json');
  tree.write(`usr/bin/${command}`, readText('packaging/command.sh').replace('@MAIN@', bin[command]), 0o755);
  const { from } = allCode.find(({ entryPoint }) => entryPoint === `src/cli/${command}/main.ts`);
  if (!helpCache.has(from))
    helpCache.set(from, JSON.parse(run(process.execPath, ['packaging/builder/read-help.js', command, from])));
  const { help, bash, zsh } = helpCache.get(from);
  const others = Object.keys(bin).filter((name) => name !== command);
  tree.write(`usr/share/man/man1/${command}.1.gz`, gzip(manualPage(help, { version, date, others })));
  tree.write(`usr/share/bash-completion/completions/${command}`, bash);
  return zsh;
}

function addCode(tree, code, architecture) {
  for (const { path, from, text, isAddon } of code) {
    if (isAddon) tree.copy(join(KBM, path), buildAddon(path, architecture), 0o644);
    // Nothing may be run by whichever Node is in the PATH.
    else tree.write(join(KBM, path), text ?? readText(from).replace(/^#!.*\n/, ''));
  }
}

/** `build` has the `version`, `release` and `date`, the `code` of each package, the `format` and the `architecture`. */
export function layOut(root, name, build) {
  const { version, release, code, format, architecture } = build;
  const { commands, files = {}, folders = [], codeList } = PACKAGES[name];
  const tree = new Tree(root);
  const node = name === COMMON ? fetchNode(architecture) : undefined;
  if (node) {
    tree.copy(`${KBM}/bin/node`, `${node.folder}/bin/node`, 0o755);
    tree.write(`${KBM}/package.json`, json({ name: 'kbm', version, type: 'module', systemPackage: true }));
  }
  addCode(tree, code[name], architecture);
  for (const command of commands)
    tree.write(`${format.zshCompletions}/_${command}`, addCommand(tree, command, code[name], build));
  for (const [path, from] of Object.entries(files)) {
    if (path.endsWith('.service')) tree.write(path, packagedUnit(readText(from)));
    else tree.copy(path, from);
  }
  if (codeList) {
    const paths = ['package.json', ...[...code[COMMON], ...code[name]].map(({ path }) => path)];
    tree.write(codeList, paths.map((path) => `/${join(KBM, path)}\n`).join(''));
  }
  for (const folder of folders) mkdirSync(join(root, folder), { recursive: true });

  const [modules, docs] = [modulesIn(code[name]), `usr/share/doc/${name}`];
  const pointer = `The licences of the software that this package bundles are in\n/${docs}/bundled-licences.gz.`;
  tree.write(`${docs}/copyright`, `${readText('LICENSE')}\n${pointer}\n`);
  tree.write(`${docs}/bundled-licences.gz`, gzip(bundledLicences(modules, node)));
  tree.write(
    `usr/share/kbm/${name}.cdx.json`,
    json(componentList(name, `${version}-${release}`, modules, node)),
  );
  return tree;
}
