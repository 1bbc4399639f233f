import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isContract, type Contract } from '../contract/contract.js';
import { invalid, isRecord, messageOf, show } from '../errors.js';

/** Imports each file, and gives every contract that it exports, alone or in an array. */
export async function loadContracts(files: readonly string[]): Promise<Contract[]> {
  const contracts = new Set<Contract>();
  for (const file of files) {
    const exported = Object.values(await load(file));
    // A CommonJS module has its exports in `default`.
    const members = exported.flatMap((each) =>
      isRecord(each) && !isContract(each) ? Object.values(each) : each,
    );
    const found = members.filter(isContract);
    if (found.length === 0) throw invalid(`${show(file)} exports no contract`);
    for (const contract of found) contracts.add(contract);
  }
  return [...contracts];
}

async function load(file: string): Promise<Record<string, unknown>> {
  try {
    return (await import(pathToFileURL(resolve(file)).href)) as Record<string, unknown>;
  } catch (error) {
    const needsLoader = isRecord(error) && error.code === 'ERR_UNKNOWN_FILE_EXTENSION';
    const hint = needsLoader ? '; compile it first, or set NODE_OPTIONS=--import=tsx' : '';
    throw invalid(`cannot load ${show(file)}: ${messageOf(error)}${hint}`, error);
  }
}
